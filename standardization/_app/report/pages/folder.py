"""The folder of pages: where each goes, their index, and the links that lead to them."""

import os
import re
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from standardization._app.report.findings import Findings
from standardization._app.report.pages.file_names import INDEX, file_names
from standardization._app.report.saving import Content, write_together
from standardization._app.report.templating import template
from standardization._app.report.words import plain

# By this line of index.html, an earlier index is told from a file of the user's own.
_MARK_OF_INDEX = b'<meta name="generator" content="superlearn-tmle index of pages">'


def write_folder(
    findings: Findings,
    folder: str | os.PathLike[str],
    page_of: Callable[[Hashable], str],
    title: str,
    spared: Sequence[str] = (),
    along: Mapping[Path, Content] | None = None,
) -> dict[Hashable, Path]:
    """Write every provider's page and an index, or nothing. Return the providers' paths.

    `spared` are the run's other files, which no page may replace. Any in `along` are written
    with the pages, as one set.
    """
    folder = _named(folder)
    along = along or {}
    names = _names(findings)
    paths = {label: folder / name for label, name in names.items()}
    others = {os.path.realpath(path) for path in [*spared, *map(str, along)]}
    if clashes := others.intersection(map(os.path.realpath, paths.values())):
        raise ValueError(f"A page would replace {clashes.pop()}. Give the pages another folder.")

    # This is the slow part, and it comes before anything is touched.
    texts = {path: page_of(label) for label, path in paths.items()}
    index = folder / INDEX
    if os.path.realpath(index) not in others and _may_replace(index):
        texts[index] = _index(findings, names, title)
    folder.mkdir(parents=True, exist_ok=True)
    write_together({**texts, **along})

    if index not in texts:
        warnings.warn(
            f"The pages have no index, as another file in their folder is called {INDEX}. "
            "To get one, give that file another name.",
            stacklevel=4,
        )
    written = set(map(os.path.realpath, [*texts, *along]))
    if older := sorted(p.name for p in folder.glob("*.html") if os.path.realpath(p) not in written):
        warnings.warn(
            f"The folder of pages also holds {older[:5]}, which are not among these pages. "
            "Check them before you share it.",
            stacklevel=4,
        )
    return paths


def links_to(
    findings: Findings, folder: str | os.PathLike[str], report_path: str | os.PathLike[str]
) -> dict[Hashable, str]:
    """Return the address of each provider's page, as seen from the report."""
    folder = _named(folder)
    # A browser resolves ".." in the address as it is written, without following symbolic links.
    try:
        route = Path(os.path.relpath(folder, os.path.dirname(os.path.abspath(report_path))))
    except ValueError:
        warnings.warn(
            "The report has no links to the pages, as they are on another drive. "
            "Put both on the same drive.",
            stacklevel=3,
        )
        return {}
    return {label: _address(route / name) for label, name in _names(findings).items()}


def _named(folder: str | os.PathLike[str]) -> Path:
    if not os.fspath(folder).strip():
        raise ValueError(
            "The folder of pages has no name. Give one, or '.' for the working folder."
        )
    return Path(folder)


def _names(findings: Findings) -> dict[Hashable, str]:
    """Name a file for every provider, whether or not it has patients in the period shown."""
    labels = findings.providers
    return dict(zip(labels, file_names(labels), strict=True))


def _address(path: Path) -> str:
    return quote(os.fsencode(path.as_posix()))


def _may_replace(index: Path) -> bool:
    return not index.exists() or (index.is_file() and _MARK_OF_INDEX in index.read_bytes())


def _index(findings: Findings, names: dict[Hashable, str], title: str) -> str:
    links = {label: _address(Path(names[label])) for label in sorted(names, key=in_natural_order)}
    page: str = template("index.html", findings).render(title=title, links=links)
    return page


def in_natural_order(label: Hashable) -> list[str | int]:
    """Sort "Ward 2" before "Ward 10". Text and numbers alternate in the key, so keys compare."""
    parts = re.split(r"(\d+)", plain(label).casefold())
    return [int(part) if part.isdecimal() else part for part in parts]
