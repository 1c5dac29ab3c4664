"""Compressed files and archives, unpacked so that any format can be read from them."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from typing import Any

from standardization._app.command.files import layout
from standardization._app.command.files.libraries import optional
from standardization._app.command.files.request import Request

_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: optional("pyarrow").input_stream(str(path), "zstd"),
}
# Tables shrink some 3 to 30 times. Far beyond that, a file is refused before it fills the disk.
MOST_RATIO = 100
# Up to this many bytes are unpacked whatever the ratio.
ALWAYS_UNPACKED = 200_000_000
_DOCUMENTS = {".md", ".pdf", ".doc", ".docx", ".rtf", ".html", ".json", ".xml", ".log"}


def is_packed(start: bytes) -> bool:
    return start.startswith((*_STREAMS, b"PK\x03\x04")) or start[257:262] == b"ustar"


def unpack(path: Path, start: bytes, folder: Path, request: Request) -> Path:
    """Write the table that is packed in `path` into `folder`, and return its path."""
    for mark, open_stream in _STREAMS.items():
        if start.startswith(mark):
            with open_stream(path) as stream:
                return copy(stream, folder, path.stem, path)
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            name = _table_among([i.filename for i in archive.infolist() if not i.is_dir()], request)
            member = archive.getinfo(name)
            layout.require_small(member.file_size, "unpacked file")
            if member.flag_bits & 1:
                raise ValueError(f"{path.name!r} has a password. Unpack it first.")
            with archive.open(member) as stream:
                return copy(stream, folder, name, path)
    with tarfile.open(path) as tar:
        name = _table_among([member.name for member in tar if member.isfile()], request)
        return copy(tar.extractfile(name), folder, name, path)


def _table_among(names: Iterable[str], request: Request) -> str:
    """Return the one file that is neither a Mac's bookkeeping nor a document about the data."""
    tables = []
    for name in names:
        path = PurePosixPath(name.lower())
        if not path.name.startswith((".", "readme", "licen")) and path.suffix not in _DOCUMENTS:
            tables.append(name)
    if len(tables) != 1:
        held = f"several files, {tables[:10]}" if tables else "no table"
        raise ValueError(f"The archive holds {held}. Unpack it, and name the file to read.")
    request.notes.append(f"Read {tables[0]!r} from the archive")
    return tables[0]


def copy(stream: Any, folder: Path, name: str, packed: Path | None = None) -> Path:
    """Write a stream to a file, giving up once it passes a limit on size."""
    target = folder / re.split(r"[/\\:]", name)[-1]  # on any system, it stays in the folder
    most = max(ALWAYS_UNPACKED, MOST_RATIO * packed.stat().st_size) if packed else None
    with target.open("wb") as file:
        while block := stream.read(1 << 20):
            file.write(block)
            layout.require_small(file.tell(), "unpacked file")
            if most and file.tell() > most:
                raise ValueError(
                    f"The archive unpacks to more than the limit of {MOST_RATIO} times its size. "
                    "If it is sound, unpack it yourself."
                )
    return target
