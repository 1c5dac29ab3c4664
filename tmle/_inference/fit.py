"""What `estimate` returns: the estimates, and how they came about."""

import html
import logging
import textwrap
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from superlearn import CrossFit, collect_warnings, run_parts
from tmle._inference import benchmarks, printing
from tmle._inference.balance import balance_of_arms
from tmle._inference.corrections import (
    Calibration,
    few_events,
    with_calibrated_limits,
    with_no_events,
)
from tmle._inference.estimate import Estimate, found_among
from tmle._inference.labels import advice_on_keys
from tmle._inference.linearization import Gradients
from tmle._inference.overlap_plot import plot_overlap
from tmle._inference.paper import splits
from tmle._inference.paper.characteristics import as_text, characteristics
from tmle._inference.paper.methods import methods
from tmle._inference.paper.origin import Origin
from tmle._inference.positivity import Positivity
from tmle._inference.quantity import Quantity
from tmle._interface.block import Block
from tmle._learning.known import Known
from tmle._targeting.solution import Solution
from tmle._types import Floats, Integers
from tmle._weights.arms import arms_of, index_of
from tmle._weights.density_ratios import overlap_of_ratios
from tmle._weights.reading import has_inverse_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A printed fit shows the estimate without undersmoothing only if rows × levels is at most this, so
# that targeting again takes about a second.
_MOST_CELLS_TO_PRINT = 200_000
_MOST_VALUES_TO_PRINT = 4  # More estimates than this would not read well in one sentence.


class Fit(Estimate):
    """An `Estimate` of what the estimand reports. Indexing also finds the parameters behind it.

    With repeated splits, `folds` and the diagnostics describe the first.

    Attributes
    ----------
    estimand, estimator, population
        What was estimated, the estimator's name, and the `population` option.
    outcome
        The outcome's `name`, `type` and `event`, as they were read.
    folds, weights
        Each row's fold, and its weight, scaled to mean 1.
    scores
        For each targeted nuisance, the largest `|Σ H (Y − Q)| / Σ |H|` that remains, in units of
        the target's range.
    bound, bounded
        The `bound` that was used, and for each nuisance the share of predictions that were bounded.
    missing_covariates
        The number of missing values in each covariate that had any.

    Examples
    --------
    >>> import tmle
    >>> data = pd.DataFrame({"w": range(40), "a": [0, 1] * 20})
    >>> data["y"] = 2 * data.a + data.w + data.w % 3
    >>> fit = tmle.estimate(tmle.ATE("y", "a", ["w"]), data, learners="glm")
    >>> fit.overlap()["n"].tolist(), fit.balance().shape, fit.predictions("outcome").shape
    ([20, 20], (2, 3), (40, 2))
    >>> fit.gather(lambda block: {"rows": len(block.rows)})["rows"].item()
    40.0
    """

    def __init__(self, solutions: list[Solution], refit: "partial[Fit]") -> None:
        study = solutions[0].study
        parameters = _average(solutions)
        self._solutions = solutions
        self._refit = refit
        reported = study.estimand.report(parameters)
        if not isinstance(reported, Estimate):
            raise TypeError(
                f"{type(study.estimand).__name__}.report must return an Estimate: do arithmetic on "
                "parameters[label], and gather several with tmle.joint."
            )
        comparisons = study.estimand.name_comparisons(study.data)
        self._parameters = Estimate(*_with_comparisons(parameters, comparisons))
        super().__init__(*_with_comparisons(reported, comparisons))
        self.estimand = study.estimand
        self.outcome = study.outcome
        self.estimator = solutions[0].estimator.label
        self.population = solutions[0].estimator.population
        self._warnings: list[str] = []
        self._origin = Origin()
        self.bound = solutions[0].bound
        self.folds = solutions[0].split.folds
        self.weights = study.sample.weights
        self.scores = pd.DataFrame([s.scores for s in solutions], dtype=float).max()
        self.bounded = pd.DataFrame([s.bounded for s in solutions], dtype=float).max()
        missing = study.data[list(study.covariates)].isna().sum()
        self.missing_covariates = missing[missing > 0]

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the table that was analysed."""
        return self._sample.data.copy()

    @property
    def clusters(self) -> Integers | None:
        """The code of each row's cluster, if there are clusters."""
        return None if self._sample.clusters is None else self._sample.clusters.copy()

    @property
    def mean_influence(self) -> pd.Series:
        """The mean of each parameter's whole influence function, in standard errors.

        Targeting should make it zero. Any value that remains is roughly the bias that incomplete
        targeting leaves in the estimate.
        """
        return pd.Series(self._solution.mean_influence, self._parameters._index)

    def textbook(self) -> "Fit":
        """Return the fit of the published estimator on the same folds, for comparison.

        This is the fit that `textbook=True` gives. Models that the two fits share are not learned
        again.

        Returns
        -------
        Fit
            `tmle.joint({"default": fit, "textbook": fit.textbook()})` shows both.
        """
        return self._refit(self.estimand, reuse=self, textbook=True)

    def spread(self) -> pd.DataFrame:
        """Return how much each estimate varies between the splits of a fit with `repeats`.

        The fit averages over the splits, so its own error from splitting is smaller than `std_dev`
        by the square root of their number. That error is not added to the standard error.

        Returns
        -------
        DataFrame
            By label: the `lowest` and `highest` of the splits' estimates, their `std_dev`, and that
            standard deviation `in_std_errors` of the fit.
        """
        if len(self._solutions) == 1:
            raise ValueError("This fit has one split, and so no spread. Fit again with repeats=10.")
        with collect_warnings():  # This fit has already given the same warnings.
            values = [self.estimand.report(_average([each]))._values for each in self._solutions]
        return splits.spread_table(np.array(values), np.ravel(self.std_error), self._index)

    def learners(self) -> pd.DataFrame:
        """Return each learner's cross-validated squared error (`risk`) and ensemble weight.

        Returns
        -------
        DataFrame
            By nuisance, fold and learner, with the columns of `superlearn.CrossFit.summary`.
        """
        models = {name: p.model for name, p in self._solution.predictions.items()}
        tables = {name: m.summary() for name, m in models.items() if isinstance(m, CrossFit)}
        return pd.concat(tables, names=["nuisance"]) if tables else pd.DataFrame()

    def blocks(self) -> Iterator[Block]:
        """Iterate over the final predictions in blocks of rows, to compute sums of your own.

        Returns
        -------
        iterator of Block
            Every row is in exactly one block.
        """
        return map(self._solution.block, self._solution.blocks)

    def gather(
        self, function: Callable[[Block], Mapping[str, Any]], how: Mapping[str, str] | None = None
    ) -> dict[str, Any]:
        """Make one pass over the blocks, on the fit's workers, and merge what a function returns.

        Parameters
        ----------
        function : callable
            From a `Block` to a dict of arrays. It may run in another process, so it must have no
            side effects.
        how : dict, optional
            A rule for any key that is not to be added up: "min", "max", "rows" (an entry for each
            row, put in the data's order), or "variance" (rows × columns of terms, as for
            `variances`).

        Returns
        -------
        dict
            The merged arrays, by key.
        """
        return self._solution.gather(function, how)

    def calibration(
        self,
        also: Callable[[Block], Mapping[str, Any]] | None = None,
        how: Mapping[str, str] | None = None,
    ) -> Calibration:
        """Make the calibrated tests of an estimand that has a `residual_sum`, in one pass.

        Parameters
        ----------
        also : callable, optional
            A function whose results are gathered in the same pass, as for `gather`.
        how : dict, optional
            The rules for merging those results, as for `gather`.

        Returns
        -------
        Calibration
            The tests. Its `gathered` holds the results of `also`.
        """
        return Calibration(self._solution, self._parameters._values, also, how)

    def predictions(self, name: str, *, raw: bool = False) -> pd.DataFrame:
        """Return a nuisance for every row, out of fold.

        Parameters
        ----------
        name : str
            The nuisance.
        raw : bool
            Return it as it was learned, before any undersmoothing, bounding or targeting.

        Returns
        -------
        DataFrame
            With the data's index, and one column or one for each level.
        """
        study = self._solution.study
        if name not in study.nuisances:
            raise KeyError(f"No nuisance is named {name!r}. Use {list(study.nuisances)}.")
        matrix = np.empty((0, 0))
        for block in self.blocks():
            values = (block.raw(name) if raw else block[name]).reshape(len(block.rows), -1)
            if not matrix.size:
                if study.sample.size * values.shape[1] > 2e8:
                    raise MemoryError(f"{name!r} is too large to hold whole. Use blocks().")
                matrix = np.empty((study.sample.size, values.shape[1]))
            matrix[block.rows] = values
        by = study.propensities[name].target if name in study.propensities else None
        by = by or study.nuisances[name].varying
        labels = study.parameters if by is None else study.treatment(by).levels
        columns = labels if len(labels) == matrix.shape[1] > 1 else None
        return pd.DataFrame(matrix, study.data.index, columns)

    def variances(self, terms: Callable[[Block], Floats]) -> Floats:
        """Return the variances of some weighted means, allowing for the clusters and strata.

        Parameters
        ----------
        terms : callable
            A function of a `Block` that returns rows × columns, each column with mean zero. With
            strata, it is called twice for each block.

        Returns
        -------
        ndarray
            A variance for each column.
        """
        # The pass stays in this process, since `terms` may have side effects.
        sums = self._solution.gather(lambda b: {"D": terms(b)}, {"D": "variance"}, parallel=False)
        return np.asarray(sums["D"])

    def design_effects(self, residuals: Floats, spreads: Floats, strata: Integers) -> Floats:
        """Return the factor by which clustering inflates the variance of each group's total.

        One intracluster correlation is estimated for all the groups together.

        Parameters
        ----------
        residuals : ndarray
            Each row's standardized residual.
        spreads : ndarray
            The standard deviation of each row's term in the total.
        strata : ndarray
            The code of each row's group.

        Returns
        -------
        ndarray
            A factor for each code.
        """
        return self._sample.design_effects(residuals, spreads, strata)

    def benchmark(self, covariates: Any = None) -> pd.DataFrame:
        """Return the shares, for `sensitivity`, of a confounder as strong as a measured covariate.

        The models are fitted again without each covariate, on the same folds.

            outcome_share = (σ²_without − σ²) / σ²
            treatment_share = (ν² − ν²_without) / ν²_without

        Parameters
        ----------
        covariates : list or dict, optional
            Names, or {label: names} to take some together. By default, each in turn.

        Returns
        -------
        DataFrame
            By covariate and label: the two shares, kept in [0, 1], and the `change` in the estimate
            on leaving the covariate out.
        """
        groups = benchmarks.groups_to_omit(self._solution.study, covariates)
        if any(isinstance(learners, Known) for learners in self._solution.split.learners.values()):
            raise ValueError(
                "A Known nuisance cannot be fitted without a covariate. Give learners."
            )
        calls = {
            f"Without {label!r}": partial(self._strengths_without, label, columns)
            for label, columns in groups.items()
        }
        n_jobs = self._solution.split.n_jobs
        shorts = run_parts(
            calls, shared=[self], n_jobs=n_jobs, warns="unnamed", label="Refits done"
        )
        long = self._strengths()
        tables = [benchmarks.shares(long, short, self._index) for short in shorts]
        return pd.concat(dict(zip(groups, tables, strict=True)), names=["covariate"])

    def overlap(self) -> pd.DataFrame:
        """Return how well each arm's rows can stand for the population, under the fit's weights.

        The weights are those that the estimate gives to the outcomes. They are multiplied over all
        visits, and include the weights for missing outcomes, censoring and the survey. An arm may
        have several sets of weights, such as one for each time. The table then shows the set under
        which the arm's mean is least certain.

        Returns
        -------
        DataFrame
            By level or regime. `n` counts the rows with weight, and `effective_n` is (Σ w)² / Σ w².
            `largest_share` is the largest weight divided by Σ w. `share_unreached` is the share of
            the population that the arm does not represent. A row is unreached if it is less likely
            to be in the arm than any of the arm's members was, or if similar rows are in the arm
            less than a fiftieth as often as rows overall.
        """
        arms = arms_of(self._solution)
        return pd.DataFrame([arm.summary for arm in arms], index_of(arms))

    def positivity(self, name: str | None = None) -> pd.DataFrame:
        """Return the range of one model's propensities, for each level of its treatment.

        Parameters
        ----------
        name : str, optional
            The name of a propensity or a density ratio. By default, the table shows all the density
            ratios if there are any, and otherwise the first propensity, with `effective_n` under
            the weights of `overlap`. With a name, `effective_n` uses that model's weights alone.

        Returns
        -------
        DataFrame
            By level: `n`, `propensity_min` and `propensity_max` before bounding, `share_bounded`
            and `effective_n`. A density ratio has one row, with `ratio_mean` (near 1 if overlap is
            good), `ratio_max`, and `share_unsupported`, which is the share of the changed rows at
            which the ratio exceeds its bound.
        """
        solution = self._solution
        ratios = overlap_of_ratios(solution)
        if name in ratios.index or (name is None and len(ratios)):
            return ratios if name is None else ratios.loc[[name]]
        model = Positivity(solution, name)
        return model.table(
            arms_of(solution) if name is None and has_inverse_weights(solution) else ()
        )

    def balance(self, name: str | None = None, *, population: Hashable = None) -> pd.DataFrame:
        """Return how far each arm is from its population in each covariate, in standard deviations.

        The arms and weights are those of `overlap`. The population is the estimand's, such as the
        treated for an `ATT`. For a later visit's covariate, it is the population under the regime.
        This table is a diagnostic, and is unrelated to the option `balancing`.

        Parameters
        ----------
        name : str, optional
            The name of a propensity. Each level is then weighted towards the whole sample by that
            model alone.
        population : object, optional
            A level of the treatment. Each level is then weighted towards that level's rows, again
            by one propensity model alone.

        Returns
        -------
        DataFrame
            By covariate and arm: the standardized differences `before` and `after` weighting. With
            two arms, both rows also have the `difference` between the arms. That is the second
            arm's weighted mean minus the first's, divided by the square root of the mean of their
            unweighted variances.
        """
        if name is None and population is None and has_inverse_weights(self._solution):
            return balance_of_arms(arms_of(self._solution))
        return Positivity(self._solution, name).balance(population)

    def characteristics(self, covariates: Any = None, *, formatted: bool = False) -> pd.DataFrame:
        """Return the table of baseline characteristics by arm, before and after weighting.

        Before weighting, an arm has all its rows, with any survey weights. After weighting, it has
        the rows and weights of `overlap`, and so lacks any row whose outcome is missing or
        censored. The rows of a regime are those that followed it to the end.

        Parameters
        ----------
        covariates : list of str, optional
            Any columns of the data. By default, the covariates at baseline.
        formatted : bool
            Give text for a paper, such as "54.2 (10.1)" and "120 (45.0%)", in place of numbers.

        Returns
        -------
        DataFrame
            By covariate, level and statistic. A number has its `mean` and `sd`, and a category its
            `n` and `%` among the recorded values. Blanks have the level "(missing)". The columns
            are ("before", arm) and ("after", arm). If the arms stand for the same population, each
            half also has the "std. difference": the second arm less the first, or with more arms
            the largest between any two.
        """
        table = characteristics(self._solution, covariates)
        return as_text(table) if formatted else table

    def methods(self) -> str:
        """Describe this fit in a paragraph for a paper's methods, with its references.

        Returns
        -------
        str
            The estimand, data and design, the learners and any that failed, the folds, bounds and
            corrections, the kind of interval, the seed, and the versions that are installed. It
            cannot say why the assumptions hold, so add that yourself.
        """
        return methods(self, *self._described)

    def plot_overlap(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the overlap of the arms.

        With two levels, the plot has a histogram of the propensity in each arm, scaled to that
        arm's size, and outlines show the histograms after weighting. With more levels, it shows the
        range of each level's propensity. For regimes and doses, it has histograms of the weights.

        Parameters
        ----------
        name : str, optional
            A propensity, to plot that model alone.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The plot.
        """
        return plot_overlap(self._solution, name, ax)

    def __repr__(self) -> str:
        above = self._heading()
        below = [textwrap.fill(note, 100, subsequent_indent="    ") for note in self._notes()]
        return "\n".join([*above, "", super().__repr__(), "", *below])

    def _repr_html_(self) -> str:
        lines = self._heading(), self._notes()
        above, below = ("<br>".join(map(html.escape, each)) for each in lines)
        return f"<p><b>{above}</b></p>{super()._repr_html_()}<p>{below}</p>"

    @property
    def _described(self) -> tuple[list["Fit"], Any]:
        """The fits that `methods` reads, and the columns that divide the rows among them."""
        return [self], None

    @property
    def _subgroups(self) -> Mapping[Hashable, Estimate]:
        raise ValueError(
            "This fit has no subgroups to compare. Fit again with by=. To test that some of its "
            "own estimates are equal, select them first: fit[[...]].homogeneity()."
        )

    def _find(self, key: Any) -> Estimate | None:
        return found_among([self, self._parameters], key)

    def _not_found(self, key: Any) -> str:
        labels = list(dict.fromkeys([*self._labels, *self._parameters._labels]))
        return f"No estimate is labelled {key!r}. {advice_on_keys(labels)}"

    def _heading(self) -> list[str]:
        return printing.heading(self._solution, len(self._solutions))

    def _notes(self) -> list[str]:
        notes = [] if self.has_interval else [f"The {self.estimator} estimator has no interval."]
        notes += printing.nuisance_lines(self._solution, self.bounded, self.scores)
        if self._solution.estimator.targeting and self.has_interval and len(self.scores):
            left = self.mean_influence.abs().max()
            notes.append(f"The influence function's mean is {left:.2f} standard errors from zero.")
        if sentence := printing.undersmoothed(self._solution):
            notes.append(f"{sentence} {self._without_undersmoothing}")
        notes += self._notes_on_splits()
        said = self._solution.study.notes
        notes += printing.merged([note for note in said if note not in self._warnings])
        if len(self.missing_covariates):
            notes.append(f"Missing covariate values: {self.missing_covariates.to_dict()}")
        return [*notes, *(f"Warning: {text}" for text in self._warnings)]

    def _notes_on_splits(self) -> list[str]:
        if len(self._solutions) > 1:
            return [splits.spread_in_words(self.spread(), len(self._solutions))]
        is_drawn = not self._origin.has_given_folds
        return [splits.HINT] if is_drawn and splits.is_likely_to_matter(self._solution) else []

    @cached_property
    def _without_undersmoothing(self) -> str:
        """A sentence that gives the estimate without undersmoothing, or says how to get it.

        Printing must be quick, so the figure is given only if no model must be learned again.
        """
        study = self._solution.study
        is_learned = bool(self._solution.split.fitted) and not any(
            regression.sequential for regression in study.regressions.values()
        )
        is_small = study.sample.size * study.width <= _MOST_CELLS_TO_PRINT
        if not (is_learned and is_small and len(self._values) <= _MOST_VALUES_TO_PRINT):
            return "To see what that step changes, fit again with balancing=False."
        with collect_warnings():  # This fit has already given the same warnings.
            plain = self._refit(self.estimand, reuse=self, balancing=False)
        return printing.without_that_step(plain._values)

    def _strengths_without(self, label: Hashable, columns: Any) -> list[Floats]:
        logging.getLogger("tmle").info("Fitting again without %r, as a benchmark", label)
        return self._refit(benchmarks.without(self.estimand, columns), reuse=self)._strengths()

    def _strengths(self) -> list[Floats]:
        """Return the estimates θ, and σ² and ν² up to factors that are the same in a refit."""
        return [self._values, *np.sum([(part.sigma2, part.nu2) for part in self._bias], axis=0)]


def _with_comparisons(
    estimate: Estimate, comparisons: Mapping[Hashable, str | None]
) -> tuple[Floats, list[Hashable], Gradients, list[Quantity]]:
    """Return the arguments of the same `Estimate`, with each label's comparison named."""
    quantities = [
        quantity._replace(comparison=comparisons.get(label))
        for label, quantity in zip(estimate._labels, estimate._quantities, strict=True)
    ]
    return estimate._values, estimate._labels, estimate._gradients, quantities


def _average(solutions: list[Solution]) -> Estimate:
    """Average the parameters, and with them the influence functions, over repeated splits."""
    study = solutions[0].study
    share = sparse.eye_array(len(study.parameters), format="csr") / len(solutions)
    values = np.mean([solution.values for solution in solutions], axis=0)
    quantities = [Quantity()] * len(values)
    if (limits := study.estimand.parameter_range(study.data)) is not None:
        top = 1.0 if tuple(limits) == (0, 1) else None
        if study.outcome.type == "rate":
            top = few_events.INSTANTS * (limits[1] or 1)
        quantities = [Quantity("mean", top=top, possible=study.possible)] * len(values)
        values, quantities = with_no_events(solutions[0], values, quantities, limits)
    values = study.estimand.constrain(values)
    quantities = with_calibrated_limits(solutions[0], values, quantities)
    return Estimate(values, study.parameters, dict.fromkeys(solutions, share), quantities)
