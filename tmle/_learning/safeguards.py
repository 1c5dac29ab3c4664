"""The hooks through which corrections can change learning. The defaults here change nothing."""

from typing import Any

from superlearn import CrossFit
from tmle._data.study import Study
from tmle._types import Booleans, Floats


class Safeguards:
    """The hooks for the textbook estimator. For any other, the engine passes a subclass."""

    def learners_for(self, study: Study, name: str, learners: Any, cases: Booleans) -> Any:
        """Return the learners of a probability that is cross-fitted."""
        return learners

    def predictors_for(self, study: Study, name: str, columns: dict[str, Any]) -> dict[str, Any]:
        """Return the predictors that the built-in learners get."""
        return columns

    def shrinkage(self, model: CrossFit, pooled: Floats, target: Floats, weights: Floats) -> float:
        """Return the slope b with which each period's hazard h is shrunk to p + b (h − p).

        Here p is `pooled`, the period's hazard with no covariates.
        """
        return 1.0
