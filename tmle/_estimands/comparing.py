"""Saying which level of a treatment is compared with which."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping

import pandas as pd

import tmle._public as tmle


class Comparing(tmle.Estimand):
    """An estimand whose sign depends on which of two levels counts as the treated."""

    @abstractmethod
    def name_comparisons(self, data: pd.DataFrame) -> Mapping[Hashable, str | None]:
        """Say which level each estimate compares with which, for the corner of its table.

        Parameters
        ----------
        data : DataFrame
            The table that is analysed.

        Returns
        -------
        dict
            By label, a text such as "placebo vs drug", or None.
        """


def versus(column: pd.Series) -> str | None:
    """Return "placebo vs drug" for the second level against the first.

    Return None for 1 against 0, or True against False, which every reader assumes.
    """
    control, treated = tmle.levels(column)
    return None if (control, treated) == (0, 1) else f"{treated} vs {control}"
