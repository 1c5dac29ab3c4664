"""A sparse matrix for I = 1[A = a], so that a formula's cost need not grow with the levels."""

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from tmle._types import Floats, Integers


class OnePerRow(NDArrayOperatorsMixin):
    """A matrix that is zero except for one entry in each row: `entries`, in the columns `codes`.

    Arithmetic that preserves the zeros returns another `OnePerRow`. Any other operation works on
    the equivalent dense array.
    """

    ndim = 2

    def __init__(self, entries: Floats, codes: Integers, width: int) -> None:
        self.entries = entries
        self.codes = codes
        self.shape = (len(codes), width)
        self.dtype = entries.dtype
        self._overwritten: Floats | None = None

    def pick(self, other: Any) -> Any:
        """Return the entries of anything that broadcasts to this shape, at this matrix's cells."""
        if is_sparse(other) and np.array_equal(other.codes, self.codes):
            return other.entries
        if np.ndim(other) == 0:
            return other
        return np.broadcast_to(other, self.shape)[np.arange(len(self.codes)), self.codes]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if options.get("out", [None])[0] is self:
            del options["out"]  # `a *= b` rebinds the name to the result
        if method == "__call__" and not options and self._stays_sparse(ufunc, inputs):
            return OnePerRow(ufunc(*map(self.pick, inputs)), self.codes, self.shape[1])
        dense = [np.asarray(item) if isinstance(item, OnePerRow) else item for item in inputs]
        return getattr(ufunc, method)(*dense, **options)

    def _stays_sparse(self, ufunc: np.ufunc, inputs: tuple[Any, ...]) -> bool:
        if ufunc in (np.add, np.subtract):
            keeps_zeros = all(is_sparse(x) and np.array_equal(x.codes, self.codes) for x in inputs)
        elif ufunc is np.divide:
            keeps_zeros = not isinstance(inputs[1], OnePerRow)
        else:
            keeps_zeros = ufunc in (np.multiply, np.negative, np.absolute, np.square)
        shapes = map(np.shape, inputs)
        return keeps_zeros and is_sparse(self) and np.broadcast_shapes(*shapes) == self.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        matrix = self._overwritten
        if matrix is None:
            matrix = np.zeros(self.shape, self.dtype)
            matrix[np.arange(len(self.codes)), self.codes] = self.entries
        return np.array(matrix, dtype=dtype, copy=copy or None)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __setitem__(self, key: Any, values: Any) -> None:
        self._overwritten = np.asarray(self)
        self._overwritten[key] = values


def is_sparse(values: Any) -> bool:
    return isinstance(values, OnePerRow) and values._overwritten is None
