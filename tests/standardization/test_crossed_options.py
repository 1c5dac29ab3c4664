"""Every kind of profile, through every option, for the properties that need no truth.

A new kind of profile joins by one line in `KINDS`. Each kind is run twice: with some of the options
and with all the others. The sets take turns, so that each pair of options meets too.
"""

import warnings
from collections.abc import Callable
from functools import cache
from itertools import combinations, cycle, product
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from standardization import direct, indirect


class Kind(NamedTuple):
    """If its rows are totals, `summed` lists the columns that are added up over patients."""

    standardize: Callable
    outcome: str
    arguments: dict = {}  # noqa: RUF012
    summed: tuple[str, ...] = ()


KINDS = {
    "binary": Kind(indirect, "died"),
    "continuous": Kind(indirect, "cost"),
    "rate": Kind(indirect, "falls", {"exposure": "days"}),
    "person-time": Kind(indirect, "falls", {"exposure": "days"}, ("falls", "days")),
    "follow-up": Kind(indirect, "died", {"time": "days", "horizon": 1.0}),
    "trials": Kind(indirect, "died", {"trials": "size"}, ("died", "size")),
    "frequency": Kind(indirect, "died", {"frequency": "size"}, ("size",)),
    "given risks": Kind(indirect, "died", {"expected": "risk"}),
    "given counts": Kind(indirect, "falls", {"expected": "mean"}, ("falls", "mean")),
    "within": Kind(indirect, "died", {"within": "region"}),
    "baseline": Kind(indirect, "died", {"period": "year", "baseline": [2021]}),
    "direct binary": Kind(direct, "died"),
    "direct continuous": Kind(direct, "cost"),
    "direct rate": Kind(direct, "falls", {"exposure": "days"}),
    "direct person-time": Kind(direct, "falls", {"exposure": "days"}, ("falls", "days")),
    "direct follow-up": Kind(direct, "died", {"time": "days", "horizon": 1.0}),
    "direct trials": Kind(direct, "died", {"trials": "size"}, ("died", "size")),
    "direct frequency": Kind(direct, "died", {"frequency": "size"}, ("size",)),
    "direct groups": Kind(direct, "died", {"groups": "region"}),
}
OPTIONS = {
    "weights": {"weights": "weight"},
    "clusters": {"cluster": "doctor"},
    "strata": {"strata": "sample"},
    "periods": {"period": "year"},
    "missing": {"missing": "model"},
}
# These pairs of a kind and an option are refused, with this message.
REFUSED = {
    (name, "periods"): "period= goes with indirect"
    for name, kind in KINDS.items()
    if kind.standardize is direct
} | {
    (name, "missing"): "missing values. Give each such row the time .* and mark it censored"
    for name, kind in KINDS.items()
    if "time" in kind.arguments
}
# The new names sort in another order than the old ones, except for the periods.
NAMES = {
    "unit": {"A": "St Zita", "B": "general", "C": "Mercy", "D": "10 West"},
    "case": {"elective": "z", "urgent": "B"},
    "region": {"north": 2, "south": 1},
    "doctor": {number: f"Dr {97 * number % 31}" for number in range(12)},
    "sample": {0: "second", 1: "first"},
    "year": {2021: "FY99", 2022: "FY00", 2023: "FY01"},
}
FIGURES = ["estimate", "std_error", "ci_low", "ci_high", "p_value", "observed", "expected"]


def crossed():
    """Yield each kind's name, with a set of options and then with the others that it takes."""
    for name, pair in zip(KINDS, cycle(combinations(OPTIONS, 2))):
        taken = [option for option in OPTIONS if (name, option) not in REFUSED]
        yield name, tuple(option for option in taken if option in pair)
        yield name, tuple(option for option in taken if option not in pair)


CASES = list(crossed())


def cases(is_wanted=lambda kind, options: True):
    found = [
        pytest.param(name, options, id=", ".join([name, *options]))
        for name, options in CASES
        if is_wanted(KINDS[name], options)
    ]
    return pytest.mark.parametrize(("name", "options"), found)


@cache
def patients():
    generator = np.random.default_rng(0)
    count = 900
    data = pd.DataFrame({"unit": generator.choice(list("ABCD"), count), "size": 1})
    data["region"] = np.where(data["unit"] < "C", "north", "south")
    data["case"] = generator.choice(["elective", "urgent"], count)
    data["age"] = generator.choice([50, 65, 80], count)
    data["sex"] = generator.choice(["female", "male"], count)
    data["year"] = generator.integers(2021, 2024, count)
    data["doctor"] = generator.integers(12, size=count)
    data["sample"] = data["doctor"] % 2
    data["weight"] = 0.7 + data["sample"]
    data["days"] = generator.uniform(0.5, 3, count)
    data["is_lost"] = generator.random(count) < 0.15
    severity = (data["age"] - 65) / 30 + 0.5 * (data["case"] == "urgent")
    harm = 0.8 * (data["unit"] == "B")
    data["risk"] = expit(severity - 0.7)
    data["mean"] = data["days"] * np.exp(severity - 1)
    data["died"] = generator.binomial(1, expit(severity - 0.7 + harm))
    data["falls"] = generator.poisson(data["mean"] * np.exp(harm / 2))
    data["cost"] = generator.normal(5 + severity + harm)
    return data


def arguments_of(name, options):
    kind = KINDS[name]
    arguments = {"outcome": kind.outcome, "provider": "unit", "covariates": ["age", "case"]}
    # Folds are drawn by the rows' content. Labels break only the ties that are left, which here are
    # between rows that differ just in their cluster or in a missing outcome.
    folds = 1 if {"clusters", "missing"} & set(options) else 2
    arguments |= {"learners": "glm", "folds": folds, "balancing": False} | kind.arguments
    for option in options:
        arguments |= OPTIONS[option]
    if kind.summed and "clusters" in options:
        # Clustered rows are taken for a patient's spells unless they are declared.
        arguments["rows"] = "totals"
    return arguments


def rows_of(name, options, split_by=()):
    """Return the rows for a case. Any totals are also cut by the columns in `split_by`."""
    kind = KINDS[name]
    arguments = arguments_of(name, options)
    data = patients()
    if "baseline" not in arguments:
        data = data[data["year"] > 2021]
    is_missing = data["is_lost"] & ("missing" in options)
    data = data.assign(is_lost=is_missing, **{kind.outcome: data[kind.outcome].mask(is_missing)})
    if not kind.summed:
        return data
    named = [value for value in arguments.values() if isinstance(value, str) and value in data]
    keys = [key for key in [*named, "age", "case", "is_lost", *split_by] if key not in kind.summed]
    totals = data.groupby(keys, dropna=False)[list(kind.summed)].sum(min_count=1)
    return totals.reset_index()


def fit(name, rows, arguments):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Some of the table's counts in .* are blank")
        return KINDS[name].standardize(rows, **arguments)


@cache
def profile_of(name, options):
    return fit(name, rows_of(name, options), arguments_of(name, options))


@cache
def table_of(name, options):
    return profile_of(name, options).table()


def assert_same(found, wanted):
    assert sorted(found.index) == sorted(wanted.index)
    found = found.loc[wanted.index]
    np.testing.assert_allclose(found.filter(FIGURES), wanted.filter(FIGURES), rtol=1e-3, atol=1e-6)
    assert found["flag"].tolist() == wanted["flag"].tolist()
    assert found["status"].tolist() == wanted["status"].tolist()


def test_each_pair_of_options_is_crossed_and_so_is_each_kind_with_each():
    for first, second in combinations(OPTIONS, 2):
        met = {(first in options, second in options) for _, options in CASES}
        assert len(met) == 4
    met = {(name, option) for name, options in CASES for option in options}
    assert met | set(REFUSED) == set(product(KINDS, OPTIONS))


@pytest.mark.parametrize(("name", "option"), REFUSED)
def test_what_cannot_be_combined_is_refused_with_its_cause(name, option):
    with pytest.raises(ValueError, match=REFUSED[name, option]):
        profile_of(name, (option,))


@cases()
def test_flags_agree_with_intervals_and_measures_with_totals(name, options):
    tables = [table_of(name, options)]
    if KINDS[name].standardize is indirect:
        ratios = tables[0]
        differences = profile_of(name, options).table("difference")
        tables.append(differences)
        observed = ratios["observed"]
        expected = ratios["expected"]
        sizes = ratios.get("exposure", ratios["n"])
        np.testing.assert_allclose(ratios["estimate"], observed / expected, rtol=1e-6)
        np.testing.assert_allclose(differences["estimate"] * sizes, observed - expected, atol=1e-5)
        assert differences["flag"].tolist() == ratios["flag"].tolist()
    for table in tables:
        sides = [table["ci_low"] > table["reference"], table["ci_high"] < table["reference"]]
        flags = np.select(sides, ["higher", "lower"], "as expected")
        assert table["flag"].tolist() == flags.tolist()
        assert (table["p_value"] < 0.05).tolist() == (flags != "as expected").tolist()
        is_inside = table["estimate"].between(table["limit_low"], table["limit_high"])
        assert is_inside.tolist() == (flags == "as expected").tolist()
        assert table["estimate"].between(table["ci_low"], table["ci_high"]).all()


@cases()
def test_splitting_totals_respelling_labels_and_shuffling_change_only_the_names(name, options):
    rows = rows_of(name, options, split_by=["sex"]).sample(frac=1, random_state=0)
    rows = rows.assign(**{each: rows[each].map(NAMES[each]) for each in NAMES if each in rows})
    arguments = arguments_of(name, options)
    if "baseline" in arguments:
        arguments["baseline"] = [NAMES["year"][year] for year in arguments["baseline"]]
    wanted = table_of(name, options).rename(index=NAMES["unit"] | NAMES["year"])
    assert_same(fit(name, rows, arguments).table(), wanted)


@cases(lambda kind, options: "size" in kind.summed)
def test_totals_of_patients_give_what_the_patients_do(name, options):
    plain = "binary" if KINDS[name].standardize is indirect else "direct binary"
    assert_same(table_of(name, options), table_of(plain, options))


@cases(lambda kind, options: kind.standardize is indirect)
def test_patients_and_kinds_of_case_add_up_to_the_table(name, options):
    profile = profile_of(name, options)
    table = table_of(name, options)
    rows = profile.patients()
    assert rows.index.equals(rows_of(name, options).index)
    keys = ["provider", "period"][: table.index.nlevels]
    totals = rows.dropna(subset="expected").groupby(keys, observed=True)[["observed", "expected"]]
    np.testing.assert_allclose(totals.sum()["expected"], table["expected"], rtol=1e-6)
    if not ({"weights", "missing"} & set(options) or "time" in KINDS[name].arguments):
        np.testing.assert_allclose(totals.sum()["observed"], table["observed"])

    kinds = profile.breakdown("case")
    totals = kinds[["observed", "expected"]]
    if "weights" in options:
        totals = totals.mul(relative_weights(name, options, table.index.names).to_numpy(), axis=0)
    totals = totals.groupby(level=table.index.names).sum()
    np.testing.assert_allclose(totals, table[["observed", "expected"]], rtol=1e-6)


def relative_weights(name, options, keys):
    """Return each kind of case's mean weight over its provider's, as each has its own mean."""
    rows = rows_of(name, options)
    arguments = arguments_of(name, options)
    if "baseline" in arguments:
        rows = rows[~rows["year"].isin(arguments["baseline"])]
    roles = ["exposure", "trials", "frequency", *(["expected"] if KINDS[name].summed else [])]
    sizes = rows[next((arguments[role] for role in roles if role in arguments), "size")]
    rows = rows.assign(plain=sizes, weighted=sizes * rows["weight"])
    cells = rows.groupby([*keys, "case"])[["plain", "weighted"]].sum()
    shares = cells / cells.groupby(level=keys).transform("sum")
    return shares["weighted"] / shares["plain"]


@cases(lambda kind, options: "periods" in options)
def test_a_period_has_the_table_of_a_run_on_its_own_rows(name, options):
    rows = rows_of(name, options)
    arguments = arguments_of(name, options)
    rows = rows[rows["year"].isin([2023, *arguments.get("baseline", [])])]
    if "baseline" not in arguments:
        del arguments["period"]
    alone = fit(name, rows, arguments).table()
    alone = alone.droplevel("year") if "baseline" in arguments else alone
    assert_same(alone, table_of(name, options).xs(2023, level="year"))
