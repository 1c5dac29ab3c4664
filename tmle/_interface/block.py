"""A block of rows as an estimand sees it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from tmle._interface.sparse import is_sparse
from tmle._types import Floats, Integers


class Block(ABC):
    """Some rows of the data with their out-of-fold predictions, each computed when first read.

    `block[name]` gives a nuisance's current predictions, after bounding and any targeting so far.
    `block[name, view]` gives them at one of the nuisance's `views`. Arrays are rows × 1 or
    rows × levels, so that they broadcast.

    Attributes
    ----------
    rows, weights
        Vectors: the rows' positions in the data, and their survey weights (mean 1 over the data).
    """

    rows: Integers
    weights: Floats

    @abstractmethod
    def __getitem__(self, key: str | tuple[str, str | None]) -> Floats: ...

    @abstractmethod
    def raw(self, name: str, view: str | None = None) -> Floats:
        """Return a nuisance as it was learned, neither bounded nor targeted.

        Parameters
        ----------
        name : str
            The nuisance.
        view : str, optional
            One of its `views`.

        Returns
        -------
        ndarray
            Rows × its columns.
        """

    @abstractmethod
    def initial(self, name: str, view: str | None = None) -> Floats:
        """Return a nuisance as it was just before targeting.

        Parameters
        ----------
        name : str
            The nuisance.
        view : str, optional
            One of its `views`.

        Returns
        -------
        ndarray
            Rows × its columns, after any undersmoothing (`balancing=`) and bounding.
        """

    @abstractmethod
    def target(self, name: str) -> Floats:
        """Return what a nuisance predicts: a column, or an earlier targeted prediction.

        Parameters
        ----------
        name : str
            The nuisance.

        Returns
        -------
        ndarray
            Rows × 1, or rows × its columns.
        """

    @abstractmethod
    def residual(self, name: str) -> Floats:
        """Return target − prediction.

        Parameters
        ----------
        name : str
            The nuisance.

        Returns
        -------
        ndarray
            Rows × its columns, and zero outside the rows that it learns from.
        """

    @abstractmethod
    def column(self, name: str) -> Floats:
        """Return a column of the prepared data.

        Parameters
        ----------
        name : str
            It must be numeric and complete.

        Returns
        -------
        ndarray
            Rows × 1.
        """

    @abstractmethod
    def levels(self, treatment: str) -> list[Hashable]:
        """Return a column's distinct values in the whole sample.

        Parameters
        ----------
        treatment : str
            Any column.

        Returns
        -------
        list
            The levels, in the order of the columns of every rows × levels array.
        """

    @abstractmethod
    def codes(self, treatment: str) -> Integers:
        """Return the position of each row's level.

        Parameters
        ----------
        treatment : str
            Any column.

        Returns
        -------
        ndarray
            A vector, with −1 where the level is missing.
        """

    @abstractmethod
    def indicator(self, treatment: str) -> Floats:
        """Return I = 1[A = a].

        Parameters
        ----------
        treatment : str
            Any column.

        Returns
        -------
        ndarray
            Rows × levels.
        """

    @abstractmethod
    def share(self, treatment: str) -> Floats:
        """Return p = P(A = a) in the whole sample.

        Parameters
        ----------
        treatment : str
            Any column.

        Returns
        -------
        ndarray
            One row, with a column for each level.
        """

    @property
    def parameters(self) -> list[Hashable]:
        """The estimand's `parameters`, for formulas whose columns follow from the data."""
        raise NotImplementedError

    def moments(self, columns: Sequence[str]) -> Floats:
        """Return E[V Vᵀ] in the whole sample.

        Parameters
        ----------
        columns : list of str
            V, numeric and complete.

        Returns
        -------
        ndarray
            Columns × columns.
        """
        raise NotImplementedError

    def own(self, values: Floats | str, treatment: str) -> Floats:
        """Return each row's entry at its own level.

        Parameters
        ----------
        values : ndarray or str
            Rows × levels, or a nuisance's name. A name can save computing the other levels.
        treatment : str
            The column of those levels.

        Returns
        -------
        ndarray
            Rows × 1.
        """
        values = self[values] if isinstance(values, str) else values
        if values.shape[1:] == (1,):
            return values
        values = np.broadcast_to(values, (len(self.rows), *values.shape[1:]))
        own = np.asarray(values[np.arange(len(self.rows)), self.codes(treatment)])
        return own.reshape(len(own), -1)

    def total(self, *factors: Floats) -> Floats:
        """Return the sum, over the rows, of the survey weight times the product of the factors.

        Parameters
        ----------
        *factors : ndarray
            Each is rows × 1 or rows × columns.

        Returns
        -------
        ndarray
            A sum for each column.
        """
        weights = self.weights
        wide = [factor for factor in factors if factor.shape[1] > 1]
        for factor in factors:
            if factor.shape[1] == 1:  # folded into the weights, which saves a matrix
                weights = weights * factor[:, 0]
        if not wide:
            return np.array([weights.sum()])
        product: Any = wide[0]
        for factor in wide[1:]:
            product = product * factor
        if is_sparse(product):
            return np.bincount(product.codes, weights * product.entries, product.shape[1]) * 1.0
        product = np.broadcast_to(product, (len(weights), product.shape[1]))
        return np.asarray(
            weights.astype(np.result_type(product, np.float32)) @ product, dtype=float
        )
