"""Type aliases shared across the package."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
TargetType = Literal["continuous", "fractional", "rate", "binary", "multiclass"]
