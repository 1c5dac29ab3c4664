"""The entry point: check the data, draw folds, learn and target, and report."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from superlearn import as_frame, collect_warnings, make_folds
from tmle._corrections.balancing.fitting import correct
from tmle._corrections.scarce_cases import ForScarceCases
from tmle._corrections.trials.adjustment import adjust
from tmle._data.allocation import columns_named
from tmle._data.blanks import warn_of_blank_confounders
from tmle._data.inputs import OutcomeType
from tmle._data.options import as_lists, default
from tmle._data.order import canonical_order
from tmle._data.randomization import first_propensities, read_trial
from tmle._data.sample import Sample
from tmle._data.study import Study
from tmle._data.trial_checks import hint_at_trial, warn_of_contradictions
from tmle._inference.cautions import warn_of_limits
from tmle._inference.fit import Fit
from tmle._inference.paper.origin import Origin
from tmle._inference.subgroups import Subgroups, fit_subgroups
from tmle._interface.estimand import Estimand
from tmle._learning.known import Known, is_reordering, supplied_columns, with_levels_named
from tmle._learning.safeguards import Safeguards
from tmle._learning.split import Split, choose_learners, draw_folds, draw_seeds
from tmle._targeting.estimators import TMLE, Population, choose_estimator
from tmle._targeting.overruled import warn_of_overruled
from tmle._targeting.repeats import solve_each
from tmle._targeting.shifted import Shifted
from tmle._targeting.solution import Solution
from tmle._targeting.solve import solve

# By default a probability is kept above this fraction of its overall share, so no row has over 50
# times the usual weight of its arm. The value is a judgement: a higher bound adds bias, and a lower
# one adds variance.
_BOUND = 0.02
# These defaults can be told from the same values given explicitly, which may earn a warning.
_FOLDS = default(5)
_ONCE = default(1)
_SEED = default(0)
_ON = default(True)
_OFF = default(False)


def estimate(
    estimand: Estimand,
    data: Any,
    *,
    learners: Any = None,
    folds: Any = _FOLDS,
    estimator: str | TMLE = "tmle",
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    randomized: float | str | Mapping[Any, float | str] | None = None,
    blocks: str | list[str] | None = None,
    by: str | list[str] | None = None,
    population: Population = "population",
    repeats: int = _ONCE,
    short_stacking: bool = _OFF,
    balancing: bool = _ON,
    bound: float | None = None,
    textbook: bool = False,
    outcome_type: OutcomeType | None = None,
    event: Any = None,
    reuse: Fit | None = None,
    n_jobs: int | None = None,
    random_state: int | None = _SEED,
) -> Fit:
    """Estimate any estimand.

    Parameters
    ----------
    estimand : Estimand
        What to estimate, such as `ATE("y", "a", ["age"])`.
    data : DataFrame
        A pandas, polars or pyarrow table.
    learners : str, estimator, list or dict, optional
        Anything that a Super Learner takes, or a dict of such by nuisance name. In the dict, a
        `Known` supplies a nuisance's predictions. A nuisance that is left out gets the learners
        that it had in `reuse`, or else "default".
    folds : int or array
        The number of folds (1 turns cross-fitting off), or a fold label for each row. Given a
        number, the folds keep clusters whole and are stratified by the first treatment.
    estimator : str or TMLE
        "tmle", "one_step", "plug_in", "weighting", or a `TMLE` object.
    weights, cluster, strata : str, optional
        Names of the columns that hold survey weights, cluster labels and a survey's strata. A
        cluster's label may recur in another stratum. For a trial's strata, see `blocks`.
    randomized : float, str or dict, optional
        Analyse a randomized trial. Give a dict of each arm's probability, as a number or a
        column's name. A lone number or name serves if the arms were equally likely. Otherwise it is
        the probability of 1 against 0, or of the arm that is not the `reference`. The covariates
        are then used only as far as they add precision, and the limits are Student's. If clusters
        were randomized, give `cluster` too.
    blocks : str or list of str, optional
        The columns within which the randomization balanced the arms, such as a trial's
        stratification factors or its matched pairs.
    by : str or list of str, optional
        A baseline column, or a list of them. Everything is fitted within each subgroup. `fit["F"]`
        is then one subgroup's fit, and `fit["F"] - fit["M"]` is a contrast.
    population : {"population", "sample"}
        Whether the interval is for the effect in the population that the rows were drawn from, or
        for the effect in this sample, with its covariates held fixed. The estimate is the same.
    repeats : int
        Average the estimates and influence functions over this many random splits.
    short_stacking : bool
        Fit each learner only once in each fold, and choose one set of ensemble weights from the
        out-of-fold predictions for all the rows.
    balancing : bool
        Undersmooth each `Regression`. Learners are tuned for prediction, which leaves some bias in
        an effect, and this step reduces that bias. Hazards are not undersmoothed, so it changes
        nothing in `CumulativeIncidence` or `RestrictedMean`. It is unrelated to `Fit.balance`.
    bound : float, optional
        Each predicted probability that is a divisor is kept above `bound` times its overall share,
        such as the share of rows in that arm. Each density ratio is kept below 1 / `bound`. The
        default is 0.02, or 0 with `textbook`.
    textbook : bool
        Give the published estimator and Wald's limits. There is then no undersmoothing, no
        safeguard for scarce cases, no unseen variance and no calibrated test. The choice of
        `fluctuation` is unaffected, since both forms are published.
    outcome_type, event : optional
        Override the type (binary if 0/1 or True/False, otherwise continuous), and name the event. A
        "fractional" outcome takes logistic loss, and a "rate" (or count) Poisson loss.
    reuse : Fit, optional
        An earlier fit to the same data. Its folds, repeats and seed are used, and each nuisance
        that it has already learned, unless `learners` asks for others.
    n_jobs : int, optional
        The number of workers, each with one thread. Results do not depend on it.
    random_state : int, optional
        Seeds the folds and the learners.

    Returns
    -------
    Fit
        The estimates, with `table()`, arithmetic on them, and diagnostics.

    Examples
    --------
    >>> import pandas as pd, tmle
    >>> data = pd.DataFrame({"w": range(40), "a": [0, 1] * 20})
    >>> data["y"] = 2 * data.a + data.w
    >>> round(estimate(tmle.ATE("y", "a", ["w"]), data, learners="glm").value, 2)
    2.0
    """
    if not isinstance(estimand, Estimand):
        raise TypeError(f"The first argument must be an estimand, not {type(estimand).__name__}.")
    if bound is not None and not 0 <= bound < 1:
        raise ValueError(f"bound={bound} must be at least 0 and below 1.")
    if repeats < 1 or (repeats > 1 and (np.ndim(folds) > 0 or folds == 1)):
        raise ValueError("`repeats` must be at least 1, and more needs a count of folds above 1.")
    if population not in ("population", "sample"):
        raise ValueError(f"population={population!r}: use 'population' or 'sample'.")
    if textbook not in (True, False):
        raise ValueError(f"textbook={textbook!r}: use True or False.")
    method = replace(
        choose_estimator(estimator),
        balancing=bool(balancing) and not textbook,
        population=population,
        is_textbook=textbook,
    )
    options: dict[str, Any] = {  # These also apply to each subgroup, and to any later refit.
        "estimator": estimator,
        "weights": weights,
        "cluster": cluster,
        "strata": strata,
        "randomized": randomized,
        "blocks": blocks,
        "population": population,
        "balancing": balancing,
        "bound": bound,
        "textbook": textbook,
        "outcome_type": outcome_type,
        "event": event,
        "n_jobs": n_jobs,
    }
    _check_design(randomized, blocks, strata, reuse)
    if isinstance(reuse, Fit) and isinstance(reuse, Subgroups) != (by is not None):
        raise ValueError("`reuse` takes a fit with the same `by`.")

    learners = as_lists(learners)
    splitting: dict[str, Any] = {
        "repeats": repeats,
        "short_stacking": short_stacking,
        "random_state": random_state,
    }
    # A subgroup's fit and a refit get a `Sample`, and their options have been warned of already.
    is_internal = isinstance(data, Sample)
    asked = {} if is_internal else {"folds": folds, "balancing": balancing, **splitting}

    # 1. Check the data, and bind the estimand to them.
    sample = data if is_internal else Sample(as_frame(data), weights, cluster, strata, blocks)
    if isinstance(folds, pd.Series) and is_reordering(folds.index, sample.data.index):
        warnings.warn(
            "`folds` has the data's index in another order, but is matched by position. Align it "
            "with .loc[data.index], or confirm that with .to_numpy().",
            stacklevel=2,
        )
    if by is not None:
        by = list(by) if isinstance(by, tuple) and by not in sample.data else as_lists(by)
        each = partial(estimate, estimand, learners=learners, **splitting, **options)
        subgroups = fit_subgroups(each, sample, by, folds, reuse)
        first = next(iter(subgroups._fits.values()))
        warn_of_overruled(first._solutions, asked, is_reused=reuse is not None)
        return subgroups
    if reuse is not None:
        _check_reuse(reuse, sample, folds, repeats, short_stacking)
        sample = reuse._sample if list(sample.data) == list(reuse._sample.data) else sample
    with warnings_kept() as said:
        study = Study(estimand, sample, outcome_type, event)
        of_design = {} if randomized is None else _randomize(study, randomized, learners)

        # 2. Split the rows into folds, once for each repeat.
        safeguards = Safeguards() if textbook else ForScarceCases()
        inherited = {}
        if reuse is not None:
            inherited = with_levels_named(reuse._solution.split.learners, reuse._solution.study)
        chosen = choose_learners(learners, study.nuisances, inherited) | of_design
        if reuse is not None:
            splits = [
                solution.split.again(chosen, n_jobs, safeguards) for solution in reuse._solutions
            ]
        else:
            labels = [folds] if np.shape(folds) == (sample.size,) else []
            order = canonical_order(study, [*labels, *supplied_columns(chosen, sample)])
            splits = []
            for seed in draw_seeds(random_state, repeats):
                drawn = draw_folds(study, order, folds, seed, is_first=not splits)
                splits.append(Split(chosen, order, drawn, seed, n_jobs, short_stacking, safeguards))
        known = [name for name, each in chosen.items() if isinstance(each, Known)]
        warn_of_blank_confounders(study, splits[0].order, known)
        if randomized is None and reuse is None:
            hint_at_trial(study)

        # 3. On each split, learn the nuisances and target them.
        if bound is None:
            bound = 0 if textbook else _BOUND
        solver = partial(solve, estimator=method, bound=bound, correct=correct, adjust=adjust)
        solutions = solve_each(solver, study, splits)
        warn_of_overruled(solutions, asked, is_reused=reuse is not None)

        # 4. Average over the splits.
        fit = finished(solutions, refit=partial(estimate, data=sample, **options))
    fit._warnings = said
    fit._origin = Origin(random_state, np.ndim(folds) > 0) if reuse is None else reuse._origin
    return fit


def finished(solutions: list[Solution], refit: "partial[Fit]") -> Fit:
    if solutions[0].estimator.population == "sample":
        _check_sample_effect(solutions[0])
    warn_of_limits(solutions[0])
    return Fit(solutions, refit)


@contextmanager
def warnings_kept() -> Iterator[list[str]]:
    """Issue each warning once, from the caller's line, and keep its text for the printed fit."""
    said: list[str] = []
    try:
        with collect_warnings() as caught:
            yield said
    finally:
        for warning in caught:
            if str(warning.message) not in said:
                said.append(str(warning.message))
                warnings.warn(warning.message, stacklevel=4)


def _check_design(randomized: Any, blocks: Any, strata: str | None, reuse: Fit | None) -> None:
    if blocks is not None and randomized is None:
        raise ValueError("`blocks` describes a trial, so give `randomized` too, such as 0.5.")
    if blocks is not None and strata is not None:
        raise ValueError(
            "Give `blocks` or `strata`, not both. A trial's stratification factors are `blocks`, "
            "and `strata` are those in which a survey drew its sample."
        )
    if randomized is None and isinstance(reuse, Fit) and reuse._solution.study.trial:
        raise ValueError("`reuse` is the fit of a trial, so give its `randomized` again.")


def _randomize(study: Study, randomized: Any, learners: Any) -> dict[str, Known]:
    """Give the study its trial, and return the propensities that are then known."""
    trial, probabilities = read_trial(study, randomized)
    study.trial = trial
    study.sample.named.update(columns_named(randomized))
    if trial is not None:
        warn_of_contradictions(study, trial)
    propensities = first_propensities(study)
    if isinstance(learners, Mapping) and (named := learners.keys() & propensities.keys()):
        warnings.warn(
            f"`learners` for {sorted(named)} has no effect, because `randomized` gives the "
            "probabilities of the arms.",
            stacklevel=3,
        )
    return dict.fromkeys(propensities, Known(probabilities))


def _check_sample_effect(solution: Solution) -> None:
    """Refuse population="sample" unless, given the covariates, only regression residuals vary."""
    study = solution.study
    block = Shifted(solution.block(solution.blocks.order[:2]))
    solution.plug_in(block)
    targeted = {name for name, nuisance in study.nuisances.items() if nuisance.targeted}
    is_mean = targeted and targeted == set(solution.targeted_regressions)
    if not is_mean or study.estimand.outcome in block.columns_read:
        raise ValueError(
            'population="sample" is for means of an outcome regression and their contrasts, such '
            f"as ATE and ATT. {type(study.estimand).__name__} is not one, so leave it out."
        )


def _check_reuse(earlier: Fit, sample: Sample, folds: Any, repeats: int, short: bool) -> None:
    """Refuse options that `reuse` would override. One at its default value only gets a warning."""
    if not isinstance(earlier, Fit):
        raise TypeError(f"`reuse` takes a Fit, not {type(earlier).__name__}. Try its `.fit`.")
    sample.require_same(earlier._sample)
    if np.ndim(folds):
        same_folds = np.array_equal(make_folds(sample.size, folds), earlier.folds)
    else:
        same_folds = folds in (5, earlier.folds.max() + 1)
    same_stacking = earlier._solution.split.short_stacking or not short
    if not (same_folds and same_stacking and repeats in (1, len(earlier._solutions))):
        raise ValueError(
            "`reuse` keeps the earlier fit's folds, repeats and short_stacking, and others were "
            "asked for. Leave those out, or fit afresh."
        )
