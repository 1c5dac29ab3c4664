"""Sums over fits, against the fits' own cumulant generating functions."""

from dataclasses import replace

import numpy as np
import pytest

import standardization
from tmle import LevelSums
from tmle._corrections.calibrated import shared_clusters

LEVELS = np.arange(6)
KINDS = {
    "binary": {},
    "rate": {"exposure": "time"},
    "continuous": {"outcome": "stay"},
    "few references": {"within": "region"},
}


def sums_of(rows, **options):
    columns = {"outcome": "outcome", "provider": "provider", "covariates": ["age", "severity"]}
    profile = standardization.indirect(rows, **columns | options, learners="glm")
    return profile._measures.level_sums


@pytest.fixture(scope="module")
def data():
    rows, _ = standardization.simulate_providers(providers=6, patients=3000)
    generator = np.random.default_rng(0)
    return rows.assign(
        time=generator.uniform(0.5, 2, len(rows)),
        stay=generator.gamma(2, 2, len(rows)) + rows.age / 20,
        region=rows.provider.isin(["P1", "P2", "P3"]),
        patient=range(len(rows)),
    )


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_the_cumulant_generating_functions_add(data, options):
    parts = [sums_of(rows, **options) for _, rows in data.groupby("emergency")]
    sizes = data.groupby(["emergency", "provider"]).size().unstack().to_numpy()
    shares = sizes / sizes.sum(axis=0)
    whole = LevelSums.added(parts, [LEVELS, LEVELS], sizes).difference()
    tests = [part.difference() for part in parts]
    assert whole.estimates == pytest.approx(np.sum(shares * [t.estimates for t in tests], axis=0))
    for z in (-3, 3):
        tilt = z / whole.distribution.std_dev
        each = [
            test.distribution.own(a * tilt).value for test, a in zip(tests, shares, strict=True)
        ]
        assert whole.distribution.own(tilt).value == pytest.approx(np.sum(each, axis=0), abs=0.05)


@pytest.mark.parametrize("options", [KINDS["binary"], KINDS["rate"]], ids=["binary", "rate"])
@pytest.mark.parametrize("measure", ["ratio", "difference", "observed", "expected"])
def test_the_sum_of_one_fit_is_that_fit(data, options, measure):
    part = sums_of(data, **options)
    whole = LevelSums.added([part], [LEVELS], [np.ones(6)])
    ours, theirs = (getattr(each, measure)().limits(0.95) for each in (whole, part))
    assert np.array(ours) == pytest.approx(np.array(theirs), rel=2e-3, abs=1e-5)


def test_the_mid_p_variance_is_added_once(data):
    part = sums_of(data)
    own = part._contrast.distribution
    blurred = replace(own, normal=own.blur, padding=own.blur)
    part = replace(part, _contrast=replace(part._contrast, distribution=blurred))
    whole = LevelSums.added([part] * 10, [LEVELS] * 10, np.ones((10, 6)))
    assert whole.difference().distribution.normal == pytest.approx(own.blur / 100)


@pytest.mark.parametrize("at_once", [10**6, 500])
def test_a_copy_of_the_same_clusters_adds_no_precision(data, monkeypatch, at_once):
    monkeypatch.setattr(shared_clusters, "_CELLS_AT_ONCE", at_once)
    part = sums_of(data, cluster="patient")
    others = sums_of(data.assign(patient=data.patient + 10**6), cluster="patient")
    twice, apart = (
        LevelSums.added([part, x], [LEVELS] * 2, np.ones((2, 6))) for x in (part, others)
    )
    assert twice.inflation == pytest.approx(2, abs=0.1)
    assert np.all(apart.inflation == 1)
    assert twice.ratio().std_errors() == pytest.approx(part.ratio().std_errors(), rel=0.03)


def test_parts_that_cannot_be_added_are_refused(data):
    part = sums_of(data)
    with pytest.raises(ValueError, match="same type of outcome"):
        LevelSums.added([part, sums_of(data, outcome="stay")], [LEVELS] * 2, np.ones((2, 6)))
    with pytest.raises(ValueError, match="a position and a size"):
        LevelSums.added([part], [LEVELS[:5]], [np.ones(5)])
    with pytest.raises(ValueError, match="has no weight"):
        LevelSums.added([part], [LEVELS + 1], [np.ones(6)])
