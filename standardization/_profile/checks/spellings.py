"""Names that may be two spellings of one."""

import html
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"})
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "å": "aa", "ø": "oe"})
_SHORT_FORMS = {
    "the": "", "and": "", "saint": "st", "sankt": "st", "mount": "mt", "hosp": "hospital",
    "centre": "center", "ctr": "center", "med": "medical", "gen": "general", "univ": "university",
}  # fmt: skip
# Typing slips are looked for only in words of at least this many letters. Shorter names often
# differ by one letter, as Bury and Burry do.
_LONG_WORD = 6


def alike(labels: Iterable[Any]) -> list[tuple[Any, Any]]:
    """Return pairs that differ by case, accents, punctuation, abbreviation or one slip of typing.

    A changed letter or digit is no slip: Bolton is not Boston, nor Ward 1 Ward 2.
    """
    labels = sorted(labels, key=str)
    owners: dict[str, Any] = {}
    pairs = []
    for label in labels:
        for letters in _LETTERS, _UMLAUTS:
            if key := "".join(_words(label, letters)):
                pairs.append((owners.setdefault(key, label), label))
    for label in labels:
        pairs += [(owners[key], label) for key in _slips(_words(label, _LETTERS)) if key in owners]
    ordered = (sorted(pair, key=str) for pair in pairs if pair[0] is not pair[1])
    return list(dict.fromkeys((one, other) for one, other in ordered))


def _words(label: Any, letters: dict[int, str]) -> list[str]:
    text = html.unescape(re.sub(r"</?[a-z]+>|\x1b\[[\d;]*m", "", str(label)))  # pasted markup
    with suppress(UnicodeError):  # UTF-8 that was once read as Windows text: MÃ¼nster
        text = text.encode("cp1252").decode()
    text = unicodedata.normalize("NFKD", text.casefold().translate(letters))
    text = re.sub("[\u0300-\u036f'’]", "", text)
    # Marks stay inside a number, so that 1.12 is not 11.2, and where they may be signs: A+, A-.
    words = re.findall(r"^-(?=\d)|\d+(?:\W\d+)*|[^\W\d_]+|[^\x00-\x7f\s‐-―“”]|[+<>]|-$", text)
    return [_SHORT_FORMS.get(w, w.lstrip("0") or "0" if w.isdecimal() else w) for w in words]


def _slips(words: list[str]) -> Iterator[str]:
    """Yield the name with one letter of a long word left out, or two neighbours swapped."""
    for place, word in enumerate(words):
        if len(word) >= _LONG_WORD and word.isalpha():
            before, after = "".join(words[:place]), "".join(words[place + 1 :])
            # The last letters are spared, as they may number a site: HospitalA, HospitalAB.
            for i in range(1, len(word) - 2):
                yield before + word[:i] + word[i + 1 :] + after
                yield before + word[:i] + word[i + 1] + word[i] + word[i + 2 :] + after
