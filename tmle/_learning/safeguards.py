"""Where a correction may step into learning. These defaults change nothing, as in the textbook."""

from typing import Any

from superlearn import CrossFit
from tmle._data.study import Study
from tmle._types import Booleans, Floats


class Safeguards:
    """The engine hands in a subclass, unless it is asked for the textbook's estimator."""

    def is_too_rare(self, study: Study, name: str, learners: Any, cases: Booleans) -> bool:
        """Say whether a probability has too few `cases` to be learned from any predictor."""
        return False

    def learners_for(self, study: Study, name: str, learners: Any, cases: Booleans) -> Any:
        """Return the learners of a probability that is cross-fitted."""
        return learners

    def predictors_for(self, study: Study, name: str, columns: dict[str, Any]) -> dict[str, Any]:
        """Return the columns that the named learners get."""
        return columns

    def shrinkage(self, model: CrossFit, pooled: Floats, target: Floats, weights: Floats) -> float:
        """Return the b by which a hazard h becomes `pooled` + b (h − `pooled`), in each period."""
        return 1.0
