"""With late entry, each row must be a person, and somebody must be at risk at every time."""

import numpy as np
import pandas as pd
import pytest

import standardization
import tmle

RISK = tmle.CumulativeIncidence("died", "stop", "a", ["w"], times=[5], entry="start")
QUICK = {"learners": "glm", "folds": 2}
PROFILE = {"outcome": "died", "provider": "a", "covariates": ["w"], "time": "stop", "horizon": 5}


def people(size=400, seed=0):
    generator = np.random.default_rng(seed)
    w = generator.binomial(1, 0.5, size)
    death = generator.exponential(np.where(w, 2.5, 15))
    data = pd.DataFrame({"id": range(size), "w": w, "a": np.arange(size) % 2, "start": 0.0})
    return data.assign(stop=np.minimum(death, 6), died=1 * (death < 6))


def spells(data, cuts):
    parts = []
    for start, stop in zip([0.0, *cuts], [*cuts, np.inf], strict=True):
        part = data.assign(start=start, stop=np.minimum(data.stop, stop))
        parts.append(part.assign(died=data.died * (data.stop <= stop))[data.stop > start])
    return pd.concat(parts, ignore_index=True)


OWN_TIMES = list(np.sort(np.random.default_rng(1).uniform(0, 5, (2, 400)), axis=0))


@pytest.mark.parametrize("cuts", [[1, 2, 3, 4], OWN_TIMES], ids=["yearly", "at own times"])
def test_start_stop_rows_are_refused(cuts):
    rows = spells(people(), cuts)
    with pytest.raises(ValueError, match=r"start–stop rows.*one row for each person"):
        tmle.estimate(RISK, rows, cluster="id", **QUICK)
    with pytest.raises(ValueError, match="start–stop"):
        standardization.indirect(rows, **PROFILE, entry="start", cluster="id", **QUICK)


@pytest.mark.parametrize("cluster", [None, "ward"])
def test_they_are_warned_of_if_no_cluster_names_the_person(cluster):
    rows = spells(people(), OWN_TIMES).assign(ward=lambda rows: rows.id % 25)
    with pytest.warns(UserWarning, match="start–stop"):
        tmle.estimate(RISK, rows, cluster=cluster, **QUICK)


def test_they_are_warned_of_if_the_spells_have_breaks():
    rows = spells(people(), OWN_TIMES).assign(start=lambda rows: rows.start * 1.01)
    with pytest.warns(UserWarning, match="start–stop"):
        tmle.estimate(RISK, rows.query("start < stop"), cluster="id", **QUICK)


def test_without_covariates_they_give_the_share_who_died():
    data = people(120)
    crude = tmle.CumulativeIncidence("died", "stop", "a", [], times=[5], entry="start")
    fit = tmle.estimate(crude, spells(data, [1, 2, 3, 4]), cluster="id")
    shares = (data.stop <= 5).groupby(data.a).mean().to_numpy()
    np.testing.assert_allclose(fit.value, shares, atol=1e-3)
    np.testing.assert_allclose(fit.std_error, np.sqrt(shares * (1 - shares) / 60), rtol=0.02)


@pytest.mark.parametrize("step", [1, 0.01])
def test_couples_who_enter_late_are_different_people(step):
    data = people(800)
    starts = np.random.default_rng(2).choice([0, 0, 1, 2, 3], 800)
    data = data.assign(start=starts, stop=np.ceil(data.stop / step) * step, couple=data.id // 2)
    data = data.query("start < stop")
    fit = tmle.estimate(RISK, data, cluster="couple", **QUICK)
    truth = np.where(data.w, 1 - np.exp(-5 / 2.5), 1 - np.exp(-5 / 15)).mean()
    assert np.all(np.abs(fit.value - truth) < 3 * fit.std_error)


def two_cohorts(is_affected):
    """Half of the affected are followed until time 2, and the others from time 4."""
    data = people(600)
    is_early = is_affected(data) & (data.id % 4 < 2)
    is_late = is_affected(data) & ~is_early
    data["died"] *= ~is_early | (data.stop <= 2)
    data["stop"] = data.stop.mask(is_early & (data.stop > 2), 2)
    return data.assign(start=4.0 * is_late).query("start < stop")


@pytest.mark.parametrize("arms", [[0, 1], [1]])
def test_a_time_with_nobody_at_risk_is_warned_of(arms):
    data = two_cohorts(lambda rows: rows.a.isin(arms))
    with pytest.warns(tmle.BoundaryWarning) as caught:
        tmle.estimate(RISK, data, **QUICK)
    said = [
        str(each.message).partition(".")[0] for each in caught if "at risk" in str(each.message)
    ]
    assert said == [f"Nobody with a = {arm} is at risk from 2 to 4" for arm in arms]


def test_rows_of_weight_zero_do_not_fill_the_gap_and_a_profile_hears_of_it():
    data = two_cohorts(lambda rows: rows.a >= 0).assign(weight=1)
    data = pd.concat([data, people(50).assign(weight=0)])
    with pytest.warns(UserWarning, match="Nobody is at risk from 2 to 4"):
        standardization.indirect(data, **PROFILE, entry="start", weights="weight", **QUICK)


def test_a_gap_after_the_time_asked_for_does_not_matter():
    data = two_cohorts(lambda rows: rows.a >= 0)
    early = tmle.CumulativeIncidence("died", "stop", "a", [], times=[2], entry="start")
    shares = data.query("start == 0").groupby("a").died.mean()
    np.testing.assert_allclose(tmle.estimate(early, data).value, shares, atol=1e-3)
