"""Tell how a text file's bytes stand for letters."""

import codecs
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import chardet

from standardization._app.command.files.request import Request

ENCODING_REMEDY = "Name the encoding, as in --encoding cp1252 (Western European Windows)."
KEEP_BYTES = "surrogateescape"  # what cannot be decoded is refused only if a wanted column has it

_BYTE_ORDER_MARKS = {  # UTF-32's begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
# What spreadsheets write. A few names are too little text to rule out the rare code pages.
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874)]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "big5hkscs", "mac-roman", "cp850"]
_SAMPLE_BYTES = 20_000
# Text in another code page, if read as cp1252, shows an odd letter, three accents in a row, or a
# sign before a letter. Without one of these, the commonest code page, cp1252, is assumed.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7fÀ-ÏÑ-ÖØ-Üß-ïñ-öø-üœŒ’‘“”–—…€£°µ§·²³½±®©ºª«»\xa0]|[^\0-\x7f]{3}"
    r"|[€£§²³½±®©…][^\W\d]|[^\W\d][€£§½±“‘]|[a-z][À-Þ]|[òùøì][áíé]"
)


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", KEEP_BYTES), error.end


codecs.register_error("as-cp1252", _as_windows)


def detect(path: Path, start: bytes, request: Request) -> tuple[str, str]:
    """Return the `encoding` and `errors` to open a file with. `start` is its first bytes."""
    marked = next((n for marks, n in _BYTE_ORDER_MARKS.items() if start.startswith(marks)), None)
    given = request.encoding and codecs.lookup(request.encoding).name
    if wide := marked or (None if given else _unmarked_utf16(start)):
        return wide, KEEP_BYTES
    has_utf8, block = _first_block_not_in_utf8(path)
    if given:
        if has_utf8 and not block and not given.startswith("utf"):
            warnings.warn(
                f"The file is valid UTF-8, so --encoding {request.encoding} probably garbles its "
                "accents, as in 'MÃ¼nster'. Leave out --encoding.",
                stacklevel=2,
            )
        return given, KEEP_BYTES
    if not block:
        return "utf-8", KEEP_BYTES

    # Digits and separators say nothing of the language, so only the other fields are sampled.
    fields = dict.fromkeys(f for f in re.split(rb"[,;\t\r\n]", block) if not f.isascii())
    sample = b"\n".join(fields)
    letters = re.sub("[\0-\x7f]", "", block.decode(errors=KEEP_BYTES))
    if has_utf8 or 2 * len(re.findall("[\udc80-\udcff]", letters)) < len(letters):
        request.notes.append("Read as UTF-8, with stray letters in cp1252")
        return "utf-8", "as-cp1252"
    encoding = "cp1252"
    if _NOT_WESTERN.search(sample.decode(encoding, "replace")):
        found = chardet.detect(sample, max_bytes=_SAMPLE_BYTES, include_encodings=_CODE_PAGES)
        encoding = codecs.lookup(found["encoding"] or encoding).name
    request.notes.append(f"Read in the encoding {encoding}. If names look wrong, give --encoding.")
    return encoding, KEEP_BYTES


def blocks(path: Path) -> Iterator[bytes]:
    """Yield a file's bytes, whole lines at a time."""
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            yield block + file.readline(1 << 26)


def _unmarked_utf16(start: bytes) -> str | None:
    """Tell UTF-16 by the zero half of each Latin letter."""
    for half, name in (start[1::2], "utf-16-le"), (start[::2], "utf-16-be"):
        if half.count(0) > 0.7 * len(half):
            return name
    return None


def _first_block_not_in_utf8(path: Path) -> tuple[bool, bytes]:
    """Return whether earlier blocks had UTF-8 beyond ASCII, and that block if there is one."""
    has_utf8 = False
    for block in blocks(path):
        if not block.isascii():
            try:
                block.decode()
            except UnicodeDecodeError:
                return has_utf8, block
            has_utf8 = True
    return has_utf8, b""
