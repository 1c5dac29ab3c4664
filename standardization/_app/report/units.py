"""How an outcome's figures are named and written: as percentages, rates over time, or means."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from standardization._app.report.words import Noun, fixed


@dataclass(frozen=True)
class Units:
    """A figure is multiplied by `factor` and followed by `sign`. `per` completes its meaning."""

    noun: str
    factor: float = 1
    sign: str = ""
    per: str = ""

    @classmethod
    def of(cls, kind: str, typical: float, among: Noun, per: float | None) -> "Units":
        """`among` is the unit of time, or the patient. `per` is the user's choice of factor."""
        if per is not None and (kind == "continuous" or not 0 < per < np.inf):
            raise ValueError(f"per={per!r}: give a number such as 1000, for events or their rate.")
        if kind == "continuous":
            return cls("mean")
        noun = "risk" if kind == "risk" else "rate"
        if kind != "rate" and per is None:
            return cls(noun, 100, "%")
        factor = per or next((f for f in (1, 100, 1000) if f * typical >= 1), 100_000)
        return cls(noun, factor, per=f" per {among if factor == 1 else among.count(factor)}")

    def decimals(self, widths: pd.Series) -> int:
        """Return the decimals that show the typical width to two or three digits."""
        widths = self.factor * widths[np.isfinite(widths) & (widths > 0)]
        if widths.empty:
            return 1 if self.sign else 2
        return int(np.clip(np.ceil(1.7 - np.log10(widths.median())), len(self.sign), 12))

    def text(self, value: float, decimals: int) -> str:
        return "" if np.isnan(value) else fixed(self.factor * value, decimals) + self.sign

    def tick(self, value: float, _position: float = 0) -> str:
        return f"{round(self.factor * value, 12):z,.10g}{self.sign}".replace("-", "−")


SHARES = Units("share", 100, "%")
