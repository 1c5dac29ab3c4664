"""The bytes of a model file: a heading, a digest, and a compressed document with its arrays."""

import hashlib
import json
import math
import re
import zlib
from typing import Any

import numpy as np

FORMAT = 1
# This limits the uncompressed contents. A model of 5,000 classes takes a few dozen megabytes.
MOST_BYTES = 2**30
DTYPES = {"|b1", "<i4", "<i8", "<f4", "<f8"}
_HEADING = re.compile(rb"superlearn model, format (\d{1,9})\n")
_DIGEST_BYTES = 32
_LENGTH_BYTES = 8


class UnreadableError(ValueError):
    """Its message completes the sentence "The file cannot be opened, as ..."."""


def packed(document: Any, arrays: list[np.ndarray]) -> bytes:
    shapes = [{"dtype": array.dtype.str, "shape": array.shape} for array in arrays]
    text = json.dumps({"model": document, "arrays": shapes}, allow_nan=False).encode()
    parts = [len(text).to_bytes(_LENGTH_BYTES, "little"), text, *(a.tobytes() for a in arrays)]
    if (size := sum(map(len, parts))) > MOST_BYTES:
        raise ValueError(
            f"The model takes {size:,} bytes, and a file may hold {MOST_BYTES:,}. Fit it without "
            "the forest, or with fewer categories."
        )
    body = zlib.compress(b"".join(parts))
    return f"superlearn model, format {FORMAT}\n".encode() + hashlib.sha256(body).digest() + body


def unpacked(data: bytes) -> tuple[Any, list[np.ndarray]]:
    """Return the document and its arrays."""
    if not (heading := _HEADING.match(data)):
        raise UnreadableError("it is no saved model. Give a file that `save` wrote.")
    if (found := int(heading[1])) > FORMAT:
        raise UnreadableError(
            f"it is in format {found}, and this release reads up to format {FORMAT}. Upgrade "
            "superlearn-tmle."
        )
    digest = data[heading.end() :][:_DIGEST_BYTES]
    body = data[heading.end() + _DIGEST_BYTES :]
    too_large = UnreadableError(f"it holds over {MOST_BYTES:,} bytes, which no saved model does.")
    if len(data) > MOST_BYTES:
        raise too_large
    if found < 1 or hashlib.sha256(body).digest() != digest:
        raise UnreadableError("it is damaged or cut short. Copy it again, or save the model again.")
    contents = zlib.decompressobj().decompress(body, MOST_BYTES + 1)
    if len(contents) > MOST_BYTES:
        raise too_large

    start = _LENGTH_BYTES + int.from_bytes(contents[:_LENGTH_BYTES], "little")
    document = json.loads(contents[_LENGTH_BYTES:start])
    arrays = []
    for each in document["arrays"]:
        if each["dtype"] not in DTYPES or min(each["shape"], default=0) < 0:
            raise ValueError("an array has an unknown type or shape")
        array = np.frombuffer(contents, each["dtype"], math.prod(each["shape"]), start)
        arrays.append(array.reshape(each["shape"]).copy())
        start += array.nbytes
    if start != len(contents):
        raise ValueError("its length does not match the sizes of its arrays")
    return document["model"], arrays
