"""The risk model: what a patient could expect from providers at large, as one fixed function."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import superlearn
import tmle
from standardization._profile.holding.unseen_values import warn_of_unseen
from standardization._profile.inputs.kinds import OutcomeKind
from standardization._profile.meanings.codes import spelt_as_known

# This key marks a saved file as a risk model.
_HOLDS = "risk model"
# Importance is estimated from this many sampled rows, which gives each figure to within about a
# twentieth of its value.
_ROWS_FOR_IMPORTANCE = 2_000


@dataclass(frozen=True, repr=False)
class RiskModel:
    """What `IndirectProfile.risk_model` and `load_model` return. It holds no patient's row.

    Attributes
    ----------
    outcome, kind
        The name of the outcome that it predicts, and whether that is "binary", "continuous", a
        "rate" or a "risk" by a horizon.
    event, horizon, time
        The outcome's value that counts as the event, the horizon, and the name of the column of
        follow-up or exposure, which sets the unit of time. Each is None where it does not apply.

    Examples
    --------
    >>> import standardization
    >>> data, _ = standardization.simulate_providers(providers=4, patients=600)
    >>> columns = {"outcome": "outcome", "provider": "provider"}
    >>> profile = standardization.indirect(data, **columns, covariates=["age"], learners="glm")
    >>> model = profile.risk_model()
    >>> len(model.predict(data)), model.importance().index.tolist()
    (600, ['age'])
    >>> len(standardization.indirect(data, **columns, expected=model).table())
    4
    """

    outcome: Hashable
    kind: str
    event: Any
    horizon: float | None
    time: Hashable | None
    _regression: tmle.FittedRegression
    _importance: dict[Hashable, float]

    @property
    def covariates(self) -> dict[Hashable, str]:
        """Each column that it reads, and whether that holds a "number", "category" or "codes"."""
        return self._regression.covariates

    def predict(self, rows: Any) -> pd.Series:
        """Score some patients. A warning counts any who are unlike all that the model has seen.

        Parameters
        ----------
        rows : DataFrame
            It has the `covariates`.

        Returns
        -------
        Series
            Each row's risk, mean, or rate for one unit of time. None depends on the other rows.
        """
        rows = spelt_as_known(superlearn.as_frame(rows), self._regression.labels)
        return self._predict(rows)

    def _predict(self, rows: pd.DataFrame) -> pd.Series:
        predictions = pd.Series(self._regression.predict(rows), rows.index, name="prediction")
        remedy = "Check units and spellings; the model's outside() marks the cells."
        warn_of_unseen(self._regression.outside(rows), "the risk model has", remedy)
        return predictions

    def outside(self, rows: Any) -> pd.DataFrame:
        """Mark the cells that are unlike any that the model has seen.

        Parameters
        ----------
        rows : DataFrame
            It has the `covariates`.

        Returns
        -------
        DataFrame
            Rows × covariates. True for a number beyond the range, a new category or code, or a
            blank in a covariate that had fewer than ten.
        """
        with superlearn.collect_warnings():  # `predict` tells of any new spellings.
            rows = spelt_as_known(superlearn.as_frame(rows), self._regression.labels)
        return self._regression.outside(rows)

    def importance(self) -> pd.Series:
        """Return how much the predictions rest on each covariate, the most important first.

        Returns
        -------
        Series
            Half the mean squared change in the prediction when that covariate is shuffled among
            the patients, over the predictions' variance. It describes the model, and not causes.
        """
        shares = pd.Series(self._importance, name="importance", dtype=float)
        return shares.rename_axis("covariate").sort_values(ascending=False, kind="stable")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a file that `load_model` opens, in this release and every later one.

        Parameters
        ----------
        path : str or Path
            Any file there is replaced.
        """
        names = "outcome", "kind", "event", "horizon", "time"
        contents = {name: getattr(self, name) for name in names}
        contents |= {"regression": self._regression.stored(), "importance": self._importance}
        superlearn.save({_HOLDS: contents}, path)

    def __repr__(self) -> str:
        weights = self._regression.weights
        learners = ", ".join(f"{name} {w:.2f}" for name, w in weights[weights > 0].items())
        facts = [self.kind]
        facts += [] if self.event is None else [f"event = {self.event!r}"]
        facts += [] if self.horizon is None else [f"by {self.time} = {self.horizon:g}"]
        facts += [f"for each unit of {self.time}"] if self.kind == "rate" else []
        return (
            f"Risk model of {self.outcome} ({', '.join(facts)})\nLearners: {learners}\n"
            f"Importance: {self.importance().round(3).to_dict()}"
        )


def risk_model_of(fit: tmle.Fit, outcome: OutcomeKind, reference: pd.DataFrame) -> RiskModel:
    """Return a fit's risk model. `reference` has the rows that the outcome model was fitted to."""
    regression = tmle.FittedRegression.of(fit, "outcome")
    importance = _importance(regression, reference[list(regression.covariates)])
    is_plain = outcome.event is None or isinstance(outcome.event, str | int | float | np.generic)
    event = outcome.event if is_plain else str(outcome.event)
    name = fit.outcome.name
    return RiskModel(
        name, outcome.kind, event, outcome.horizon, outcome.time, regression, importance
    )


def _importance(regression: tmle.FittedRegression, rows: pd.DataFrame) -> dict[Hashable, float]:
    if not len(rows.columns):
        return {}
    # Rows are sorted by a hash of their content, so that their order does not affect the sample.
    hashes = pd.util.hash_pandas_object(rows[sorted(rows, key=str)], index=False).to_numpy()
    generator = np.random.default_rng(0)
    drawn = generator.choice(np.argsort(hashes), (2, _ROWS_FOR_IMPORTANCE))
    own = rows.iloc[drawn[0]]
    others = rows.iloc[drawn[1]]
    before = regression.predict(own)
    shares = {}
    for name in rows:
        shuffled = own.copy(deep=False)
        shuffled[name] = others[name].array
        change = np.mean((regression.predict(shuffled) - before) ** 2) / 2
        shares[name] = float(change / before.var()) if np.ptp(before) else 0.0
    return shares


def load_model(path: str | os.PathLike[str]) -> RiskModel:
    """Open a risk model that was saved. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or Path
        The file. One that is damaged, oversized or from a later format is refused.

    Returns
    -------
    RiskModel
        It gives the same predictions as the one that was saved.

    Examples
    --------
    >>> import tempfile, standardization
    >>> data, _ = standardization.simulate_providers(providers=4, patients=600)
    >>> columns = {"outcome": "outcome", "provider": "provider", "covariates": ["age"]}
    >>> model = standardization.indirect(data, **columns, learners="glm").risk_model()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/risk.model")
    ...     load_model(f"{folder}/risk.model").covariates
    {'age': 'number'}
    """
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no file {path}. Give the path of a saved risk model.")
    loaded = superlearn.load(path)
    if not (isinstance(loaded, dict) and _HOLDS in loaded):
        raise ValueError(f"{path} holds no risk model. Open it with superlearn.load.")
    try:
        contents = loaded[_HOLDS]
        with superlearn.collect_warnings():
            regression = tmle.FittedRegression.from_stored(contents["regression"])
        facts = (contents[name] for name in ("outcome", "kind", "event", "horizon", "time"))
        model = RiskModel(*facts, regression, dict(contents["importance"]))  # type: ignore[call-arg]
        repr(model)
    except Exception as error:
        cause = str(error).partition("\n")[0][:200]
        raise ValueError(
            f"{path} cannot be opened, as it is damaged ({type(error).__name__}: {cause}). "
            "Save the model again."
        ) from error
    return model
