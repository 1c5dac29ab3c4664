"""Type aliases shared across the package."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Roles = tuple[str, str, Sequence[str], str]  # outcome, provider, covariates and missing
Inference = Literal["calibrated", "wald", "poisson", "shmi"]
Overdispersion = bool | Literal["empirical"]
