"""Which spellings are one code.

A provider that writes I214 where the rest write I21.4 would seem to have patients of its own kind.
It would then be compared with itself, and any excess would vanish.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from standardization._profile.meanings.declarations import as_text, how_to_declare, tell
from superlearn import Reading, read_column

# In ICD the point follows the third character, or the fourth in ICD-9's E codes. There it adds
# nothing, but elsewhere it does: the procedure 11.7 is not the disease 117. An X or a dash fills
# out a short code, and a dagger or an asterisk only marks its role.
_ICD = re.compile(r"(?P<category>E\d{3}(?=\.)|[A-Z\d]\d[\dA-Z])[-.,_ ]?(?P<rest>[\dA-Z]{0,4})[†*]?")
# Case is ignored, except in a category of fewer letters than this, as in the genotypes AA and aa.
_SHORTEST_WORD = 3
# Two spellings that may be one code are queried if providers keep to one or the other. That must
# be beyond chance at this p-value, which is strict because there may be thousands of pairs.
_KEPT_APART_P_VALUE = 1e-6
# The providers' own commoner spellings must also cover this share of the rarer spelling's rows. It
# is a judgement, which passes over codes that are only commoner in some places.
_KEPT_APART_SHARE = 0.8
_MOST_SHOWN = 5


def with_one_spelling(
    column: pd.Series,
    providers: pd.Series,
    declared: Mapping[Any, Any] | None,
    known: Sequence[Any],
) -> tuple[pd.Series, list[str]]:
    """Return a column of categories or of sets with one spelling for each code, and a sentence.

    `known` holds the spellings that a fitted model has for this column.
    """
    reading = read_column(column)
    labels = labels_of(reading)
    if declared is None:
        changes = respellings(labels, known, in_sets=reading.kind == "codes")
        _ask_of_near_spellings(reading, providers, [x for x in labels if x not in changes], changes)
    else:
        by_text = {as_text(label): label for label in labels}
        wanted = {as_text(old): by_text.get(as_text(new), new) for old, new in declared.items()}
        changes = {label: wanted[text] for text, label in by_text.items() if text in wanted}
    if not changes:
        return column, []
    sentence = _sentence(column.name, changes)
    if declared is None:
        tell(f"{sentence} If they differ, say so ({how_to_declare('same_codes', {}, 'none')}).")
    return respelt(reading, changes), [sentence]


def spelt_as_known(rows: pd.DataFrame, known: Mapping[Any, Sequence[Any]]) -> pd.DataFrame:
    """Return new rows with their codes spelt as a fitted model knows them."""
    rows = rows.copy(deep=False)
    for name, labels in known.items():
        if len(labels) and name in rows and rows[name].ndim == 1:
            reading = read_column(rows[name])
            if changes := respellings(labels_of(reading), labels, in_sets=reading.kind == "codes"):
                tell(_sentence(name, changes))
                rows[name] = respelt(reading, changes)
    return rows


def labels_of(reading: Reading) -> list[Any]:
    """Return a column's codes, or its categories from the commonest. Numbers have none."""
    if reading.kind not in ("category", "codes"):
        return []
    counts = reading.values.value_counts()
    used = counts.index[counts > 0].tolist()
    return sorted(set().union(*used)) if reading.kind == "codes" else used


def respellings(
    labels: Sequence[Any], known: Sequence[Any], *, in_sets: bool = False
) -> dict[Any, Any]:
    """Map each label that is another spelling of a code to that code's usual spelling.

    The usual one is a `known` one, or else one with a point, or else the first.
    """
    kept = set(known)
    changes: dict[Any, Any] = {}
    for spellings in _grouped(dict.fromkeys([*known, *labels]), partial(_key, in_sets=in_sets)):
        # E84.90 and E849.0 are different codes, so E8490 could be either.
        if len({each.strip().find(".") for each in spellings} - {-1}) > 1:
            continue
        usual = min(spellings, key=lambda each: (each not in kept, "." not in each))
        changes |= {each: usual for each in spellings if each != usual and each not in kept}
    return {label: changes[label] for label in labels if label in changes}


def respelt(reading: Reading, changes: Mapping[Any, Any]) -> pd.Series:
    values = reading.values
    if reading.kind == "codes":
        cells = [tuple(changes.get(code, code) for code in cell) for cell in values.cat.categories]
        sets = np.fromiter([*cells, None], object)[values.cat.codes]
        return read_column(pd.Series(sets, values.index, name=values.name)).values
    labels = pd.Index([changes.get(each, each) for each in values.cat.categories], dtype=object)
    places, categories = labels.factorize()
    codes = np.append(places, -1)[values.cat.codes]
    merged = pd.Categorical.from_codes(codes, pd.Index(categories), ordered=values.cat.ordered)
    return pd.Series(merged, values.index, name=values.name)


def _key(label: str, in_sets: bool) -> str:
    """Return what all the spellings of a code have in common."""
    text = " ".join(label.split())
    text = re.sub(r"(?<=\w\d\d)-+$", "", text)
    code = _ICD.fullmatch(text.upper())
    # Between digits alone, any mark but a point makes a band, such as 100-199.
    if code and (text[0].isalpha() or re.fullmatch(r"[\d.]+", text)):
        is_filled = code["rest"] == "X"
        return code["category"] + ("" if is_filled else code["rest"])
    is_short_word = text.isalpha() and len(text) < _SHORTEST_WORD
    return text if is_short_word and not in_sets else text.casefold()


def _loose_key(label: str) -> str:
    """Return what is left without case, marks and leading zeros. Signs and bands are kept."""
    return re.sub(r"[._ /]|(?<=[^\W\d])-(?=\w)", "", label.casefold()).lstrip("0")


def _grouped(labels: Iterable[Any], key: Callable[[str], str]) -> list[list[str]]:
    groups = defaultdict(list)
    for label in labels:
        if isinstance(label, str):
            groups[key(label)].append(label)
    return [group for group in groups.values() if len(group) > 1]


def _ask_of_near_spellings(
    reading: Reading, providers: pd.Series, labels: list[Any], changes: Mapping[Any, Any]
) -> None:
    """Ask about codes that differ only by a mark or a zero, if providers keep to one or another."""
    if not (groups := _grouped(labels, _loose_key)):
        return
    if changes:
        reading = read_column(respelt(reading, changes))
    uses = _uses(reading, providers, [label for group in groups for label in group])
    pairs = [
        (other, group[0])
        for group in groups
        for other in group[1:]
        if _are_kept_apart(uses[[other, group[0]]].to_numpy())
    ]
    if pairs:
        one, other = pairs[0]
        tell(
            f"In {reading.values.name!r}, some providers write one of these and the rest the "
            f"other: {_pairs(pairs, 'and')}. They are taken as different codes. Say which are the "
            f"same ({how_to_declare('same_codes', {one: other}, f'{one}={other}')}), or that none "
            f"are ({how_to_declare('same_codes', {}, 'none')})."
        )


def _uses(reading: Reading, providers: pd.Series, labels: list[str]) -> pd.DataFrame:
    """Return how many of each provider's rows have each of these codes."""
    owners, found = providers.factorize()
    if reading.kind == "codes":
        matrix, names = reading.indicators()
        rows, places = matrix[:, pd.Index(names).get_indexer(pd.Index(labels))].nonzero()
    else:
        every = pd.Index(labels, dtype=object).get_indexer(pd.Index(reading.values, dtype=object))
        rows = np.flatnonzero(every >= 0)
        places = every[rows]
    counts = np.zeros((len(found), len(labels)))
    np.add.at(counts, (owners[rows], places), 1)
    return pd.DataFrame(counts, columns=labels)


def _are_kept_apart(counts: Any) -> bool:
    """Say whether providers (the rows of `counts`) keep to one of two codes (its columns)."""
    counts = counts[counts.sum(axis=1) > 0]
    exceptions = counts.min(axis=1).sum()
    if exceptions > (1 - _KEPT_APART_SHARE) * counts.sum(axis=0).min():
        return False
    # The likelihood-ratio test, unlike Pearson's, is not set off by a code with one or two rows.
    test = stats.chi2_contingency(counts, correction=False, lambda_="log-likelihood")
    return bool(test.pvalue < _KEPT_APART_P_VALUE)


def _sentence(name: Any, changes: Mapping[Any, Any]) -> str:
    return f"In {name!r}, these are read as one code: {_pairs(changes.items(), '=')}."


def _pairs(pairs: Iterable[tuple[Any, Any]], joint: str) -> str:
    texts = [f"{one!r} {joint} {other!r}" for one, other in pairs]
    return "; ".join(texts[:_MOST_SHOWN]) + "; and more" * (len(texts) > _MOST_SHOWN)
