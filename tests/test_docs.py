"""Every Python block in the docs runs, top to bottom within its page."""

import re
from difflib import unified_diff
from pathlib import Path

import pytest

from docs.refresh import TUTORIALS, with_output

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p) and p not in TUTORIALS], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {"__name__": "__main__"})


NUMBER = re.compile(r"-?\d+\.(\d+)")


def drift(shown, fresh):
    """Return what differs. A last digit may, as it can with another processor."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", fresh).split():
        return list(unified_diff(shown.splitlines(), fresh.splitlines(), n=0))
    return [
        (old[0], new[0])
        for old, new in zip(NUMBER.finditer(shown), NUMBER.finditer(fresh), strict=True)
        if abs(float(old[0]) - float(new[0])) > 1.5 * 0.1 ** max(len(old[1]), len(new[1]))
    ]


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_shows_what_its_code_prints(page, tmp_path):
    shown = page.read_text("utf-8")
    assert drift(shown, with_output(page, tmp_path)) == [], "Run `make tutorials`."
    assert {plot.name for plot in tmp_path.iterdir()} == set(re.findall(r"\((\S+\.png)\)", shown))


def test_drift_is_noticed():
    assert not drift("flag  1.64", "flag 1.65")
    assert drift("flag 1.64", "flag 1.66")
    assert drift("higher 1.64", "lower 1.64")


def test_the_worked_estimand_is_short_and_public():
    source = blocks(ROOT / "docs" / "own-estimand.md")[0]
    assert len(source.splitlines()) <= 50
    assert "._" not in source


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
        assert target.startswith("api/") or (page.parent / target).exists(), target  # or generated
