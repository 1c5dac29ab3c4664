"""One of a fit's regressions, as a function of the covariates that holds no row of the data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from superlearn import CrossFit, Encoder, SuperLearnerRegressor, as_frame, one_thread, read_column
from tmle._corrections.balancing.residuals import Residuals
from tmle._holding.held_correction import HeldCorrection
from tmle._holding.stored_correction import correction_from, stored_correction
from tmle._inference.fit import Fit
from tmle._inference.subgroups import Subgroups
from tmle._learning.links import family_of
from tmle._targeting.solve import regression_target
from tmle._types import Floats

# If a column had fewer missing values than this in training, a missing value in a new row is marked
# as unlike the training data. The value is a judgement: an effect from fewer rows is mostly noise.
_FEWEST_BLANKS = 10


@dataclass(frozen=True)
class FittedRegression:
    """A Super Learner fitted to all the rows, with the fit's undersmoothing. Get one from `of`.

    It is not targeted, because targeting is specific to one estimand in one sample.

    Examples
    --------
    >>> import tmle
    >>> class Mean(tmle.Estimand):
    ...     outcome = "y"
    ...
    ...     def nuisances(self):
    ...         return {"outcome": tmle.Regression("y", ["w"], targeted=False)}
    ...
    ...     def plug_in(self, block):
    ...         return block.column("y")
    ...
    ...     def influence(self, block, value):
    ...         return block.column("y") - value
    >>> data = pd.DataFrame({"w": range(40), "y": range(0, 80, 2)})
    >>> fit = tmle.estimate(Mean(), data, learners="glm")
    >>> FittedRegression.of(fit, "outcome").predict(pd.DataFrame({"w": [3]})).round(2).tolist()
    [6.0]
    """

    _ensemble: SuperLearnerRegressor
    _correction: HeldCorrection | None
    _seen: Encoder  # describes the training rows
    _columns: list[Hashable]

    @classmethod
    def of(cls, fit: Fit, name: str) -> "FittedRegression":
        """Take a regression from a fit. That costs one more fit of each learner that has weight.

        Parameters
        ----------
        fit : Fit
            If it has `repeats`, its first split is used.
        name : str
            A regression that was learned, and that has no treatment among its predictors.

        Returns
        -------
        FittedRegression
            The model.
        """
        if isinstance(fit, Subgroups):
            raise ValueError(
                "Each subgroup has its own models. Choose one first, as in fit[label]."
            )
        solution = fit._solution
        study = solution.study
        split = solution.split
        if name not in study.regressions:
            raise ValueError(f"No regression is named {name!r}. Use {list(study.regressions)}.")
        regression = study.regressions[name]
        learned = solution.predictions[name]
        if not isinstance(learned.model, CrossFit):
            raise ValueError(
                f"{name!r} was supplied or was not learned, so it cannot predict new rows. Fit "
                "again with learners for it, and an estimator that regresses."
            )
        if set(regression.on) & set(study.treatments) or regression.at or regression.views:
            raise ValueError(
                f"{name!r} depends on a treatment, and not on the covariates alone. Choose a "
                "regression that has no treatment among its predictors."
            )
        weights = (study.sample.weights * study.rows(regression.where))[split.order]
        table = split.table(study, name, {})
        seen = Encoder(_without_rare_blanks(table[weights > 0]))
        correction = None
        if (found := learned.correction) is not None:
            target = regression_target(solution, name, regression)[0][split.order]
            fitted = learned.raw(split.order, None)[:, 0].astype(float)
            residuals = Residuals(target, fitted, weights, family_of(learned.scale.type))
            with one_thread():
                folds = found.folds[split.order]
                correction = HeldCorrection.of(found.model, table, residuals, folds)
        return cls(learned.model.refit(n_jobs=split.n_jobs), correction, seen, list(regression.on))

    @property
    def labels(self) -> dict[Hashable, list[Any]]:
        """The categories or codes that the model knows in each column. Numbers have none."""
        return self._seen.labels

    @property
    def covariates(self) -> dict[Hashable, str]:
        """Each column that the model reads, with its kind: "number", "category" or "codes"."""
        return {name: self._seen.kinds[name] for name in self._columns}

    @property
    def weights(self) -> pd.Series:
        """Each learner's weight in the ensemble."""
        return self._ensemble.weights_.copy()

    @property
    def dispersion(self) -> float:
        """The variance of new rows' residuals, over the variance that the predicted risks imply.

        It is above 1 where undersmoothing has reduced the bias of totals at the cost of noise in
        each row's predicted probability. For an outcome that is not a probability it is 1.
        """
        return 1.0 if self._correction is None else self._correction.dispersion

    def predict(self, rows: Any) -> Floats:
        """Predict some rows. No prediction depends on the other rows.

        Parameters
        ----------
        rows : DataFrame
            It has the `covariates`.

        Returns
        -------
        ndarray
            A probability, rate or mean for each row.
        """
        table = self._table(rows)
        predictions = self._ensemble.predict(table).astype(float)
        if self._correction is None or not len(table):
            return predictions
        family = family_of(self._ensemble.target_type)
        with one_thread():
            return self._correction.corrected(table, predictions, family)

    def outside(self, rows: Any) -> pd.DataFrame:
        """Mark the values that are unlike any in the training rows.

        Parameters
        ----------
        rows : DataFrame
            It has the `covariates`.

        Returns
        -------
        DataFrame
            Rows × covariates, as from `superlearn.Encoder.outside`.
        """
        return self._seen.outside(self._table(rows))[self._columns]

    def stored(self) -> dict[str, Any]:
        """Return the model in a form that `superlearn.save` takes.

        Returns
        -------
        dict
            The model's parts, from which `from_stored` rebuilds it.
        """
        correction = None if self._correction is None else stored_correction(self._correction)
        parts = {"ensemble": self._ensemble, "correction": correction, "seen": self._seen}
        return parts | {"columns": self._columns}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "FittedRegression":
        """Rebuild a model from what `stored` returned.

        Parameters
        ----------
        stored : dict
            As `superlearn.load` returns it.

        Returns
        -------
        FittedRegression
            The model, which has been checked by predicting a row of missing values.
        """
        correction = stored["correction"] and correction_from(stored["correction"])
        model = cls(stored["ensemble"], correction, stored["seen"], list(stored["columns"]))
        blanks = pd.DataFrame({name: [np.nan] for name in model.covariates}, [0])
        if model.predict(blanks).shape != (1,) or model.outside(blanks).shape != blanks.shape:
            raise ValueError("its predictions have the wrong shape")
        return model

    def _table(self, rows: Any) -> pd.DataFrame:
        """Return the rows as a table, with each column of codes parsed once, since that is slow."""
        if isinstance(rows, pd.Series):
            raise ValueError("Give the rows as a table. For a single row, use data.iloc[[0]].")
        frame = as_frame(rows)
        if repeated := [name for name in self._columns if list(frame).count(name) > 1]:
            raise ValueError(f"The rows have several columns named {repeated[0]!r}. Keep one.")
        if not self._columns:  # the learners were trained on this constant column
            return pd.DataFrame({"constant": 0.0}, frame.index)
        frame = frame.copy(deep=False)
        for name, kind in self.covariates.items():
            if kind == "codes" and name in frame:
                reading = read_column(frame[name])
                frame[name] = reading.values.array if reading.kind == "codes" else frame[name]
        return frame


def _without_rare_blanks(table: pd.DataFrame) -> pd.DataFrame:
    """Fill each column that has few missing values, so that one there counts as never seen."""
    filled = table.copy(deep=False)
    for name, column in table.items():
        if 0 < column.isna().sum() < _FEWEST_BLANKS:
            filled[name] = column.ffill().bfill()
    return filled
