"""Every check of one profile's data, and the anomalies that they find."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from standardization._profile.review.screen import signals
from standardization._profile.review.screen.adjustment import SignalModel
from standardization._profile.review.screen.gaps import Gaps, gaps_in, threshold_for
from standardization._profile.review.screen.outcomes import Outcomes
from standardization._profile.review.screen.panel import Panel
from standardization._profile.review.screen.repeats import Repeats
from standardization._profile.review.screen.signals import Covariates, Signal
from standardization._profile.review.screen.values import FEWEST_PATIENTS, MATERIAL, Values
from standardization._profile.review.screen.volume import changes_in
from standardization._types import Floats

# A provider gets a caution, whatever its verdict, if its volume stands out and is below this share
# of the usual. The value is a judgement.
MUCH_SMALLER = 2 / 3
# A reader can look up one value that is too common, so it is named even if its effect is somewhat
# smaller than another's. The covariates together say least. The values are judgements.
_ONE_VALUE = 3.0
_TOGETHER = 0.5

# These are an anomaly's columns, and the value of each where it does not apply.
_COLUMNS = {
    "provider": 0,
    "check": "",
    "cause": None,
    "covariate": "",
    # Anomalies with one topic are views of one thing, such as too many drowsy and too few alert.
    "topic": "",
    "scale": signals.SHARE,
    "here": np.nan,
    "usual": np.nan,
    # These say how far it could have lowered, and raised, the observed mean less the expected one.
    "lowers": 0.0,
    "raises": 0.0,
    # Among a provider's anomalies, the one with the largest effect times this is named.
    "preference": 1.0,
    # This is the p-value for the hypothesis that the rest of the data bear the gap out.
    "p_value": 1.0,
    # No other provider has such patients.
    "is_alone": False,
    # It is the anomaly of all the covariates together.
    "is_together": False,
    # It calls for a caution whatever the verdict is.
    "is_grave": False,
}


class Screened(NamedTuple):
    """What a `Screening` found, with none of its rows."""

    anomalies: pd.DataFrame
    checked: pd.DataFrame


@dataclass(frozen=True)
class Screening:
    """The screen of one profile's data. Nothing here depends on the options of a table.

    `losses` are the signals of unknown outcomes and of other endings. `volumes` are the providers'
    sizes now and in the period before. With a published model (`is_given`), a signal's effect is
    its effect on that model. `together` is as in `Values`.
    """

    panel: Panel
    covariates: Covariates
    outcomes: Outcomes
    losses: list[Signal]
    repeats: Repeats
    volumes: tuple[Floats, Floats] | None
    is_given: bool
    together: str | None

    @cached_property
    def anomalies(self) -> pd.DataFrame:
        """A row for each provider and signal in which it stands out."""
        values = Values(self.covariates, self.panel, self.outcomes, self.together)
        threshold = threshold_for(values.count)
        parts = [
            self.habits,
            *self._in(values.signals(threshold), {signals.VALUES: threshold}),
            *self._in(self.losses, _thresholds(self.losses)),
            self._of_repeats(),
            self._of_volume[0],
        ]
        return joined(parts)

    @cached_property
    def habits(self) -> pd.DataFrame:
        """The anomalies in blanks and in depth."""
        habits = self.covariates.habits
        return joined(self._in(habits, _thresholds(habits)))

    @cached_property
    def adjustment(self) -> SignalModel:
        outcomes = self.outcomes.predictions if self.is_given else self.outcomes.completed
        return SignalModel(self.covariates, self.panel, outcomes)

    @cached_property
    def checked(self) -> pd.DataFrame:
        """Whether each check, in the columns, could be made for each provider."""
        has_peers = self.panel.group_sizes > 1
        present = {each.check for each in [*self.covariates.habits, *self.losses]}
        has_covariates = bool(self.covariates.names)
        columns = {
            signals.VALUES: has_peers & (has_covariates or self.together is not None),
            signals.BLANKS: has_peers & has_covariates,
            signals.DEPTH: has_peers & (signals.DEPTH in present),
            signals.LOST: has_peers | (signals.LOST not in present),
            signals.ENDINGS: has_peers & (signals.ENDINGS in present),
            signals.REPEATS: self.repeats.is_checked,
            signals.VOLUME: self._of_volume[1],
        }
        return pd.DataFrame(columns)

    def _in(self, each: Iterable[Signal], thresholds: dict[str, float]) -> Iterator[pd.DataFrame]:
        for signal in each:
            if gaps := gaps_in(signal, self.panel, self.adjustment, thresholds[signal.check]):
                yield self._described(signal, gaps)

    def _described(self, signal: Signal, gaps: Gaps) -> pd.DataFrame:
        marked = gaps.stands_out
        if signal.check in (signals.LOST, signals.ENDINGS):
            effects = self._of_losses(signal, gaps)
        else:
            effects = self._of_covariates(signal, gaps)
        if signal.check == signals.VALUES:
            marked = marked & (np.abs(gaps.sizes * gaps.slope) > MATERIAL * self.outcomes.errors)
            if signal.scale == signals.SHARE:
                marked &= np.abs(gaps.sizes) * self.panel.effective_rows >= FEWEST_PATIENTS
        usual = gaps.here - gaps.sizes
        covariate = str(signal.columns[0]) if len(signal.columns) == 1 else ""
        is_codes = bool(covariate) and self.covariates.readings[signal.columns[0]].kind == "codes"
        return _rows(
            marked,
            check=signal.check,
            cause=signal.cause,
            covariate=covariate,
            topic=covariate if covariate and not is_codes else signal.cause or signal.check,
            scale=signal.scale,
            here=gaps.here,
            usual=np.clip(usual, 0, 1) if signal.scale == signals.SHARE else usual,
            **effects,
        )

    def _of_covariates(self, signal: Signal, gaps: Gaps) -> dict[str, Any]:
        """A gap g raises the expected mean by g times the outcome's slope on the signal.

        A blank may also hide a patient who is one standard deviation of its effect from the rest.
        """
        credit = gaps.sizes * gaps.slope
        hidden: Any = 0.0
        if signal.check == signals.BLANKS:
            (name,) = signal.columns
            kinds = self.covariates.kinds(name).codes
            hidden = gaps.sizes * self.outcomes.effect_of(kinds, self.covariates.blanks[name])
        z, is_alone = self.outcomes.of_residuals.against_others(signal)
        z = np.abs(z)
        if signal.is_one_value:
            z = np.maximum(z, self.outcomes.lack_of_signs(signal, np.sign(gaps.slope)))
        preference = np.where(signal.is_one_value & (gaps.sizes > 0), _ONE_VALUE, 1.0)
        is_together = signal.cause == self.together
        return {
            "lowers": np.maximum(credit, hidden),
            "raises": np.maximum(-credit, hidden),
            "p_value": 2 * stats.norm.sf(z),
            "is_alone": is_alone & signal.is_one_value,
            "is_together": is_together,
            "preference": _TOGETHER if is_together else preference,
        }

    def _of_losses(self, signal: Signal, gaps: Gaps) -> dict[str, Any]:
        """The excess may all have had the worst outcome, or the best. The sick are suspected."""
        below, above = self.outcomes.room
        z, _ = self.outcomes.of_predictions.against_others(signal)
        return {
            "lowers": gaps.sizes * above,
            "raises": gaps.sizes * below * (signal.check == signals.LOST),
            "p_value": stats.norm.sf(z),
        }

    def _of_repeats(self) -> pd.DataFrame:
        shares = self.repeats.shares
        check = signals.REPEATS
        return _rows(shares > 0, check=check, topic=check, here=shares, usual=0.0, is_grave=True)

    @cached_property
    def _of_volume(self) -> tuple[pd.DataFrame, Any]:
        if self.volumes is None:
            return joined([]), np.full(len(self.panel.groups), False)
        return of_volume(self.volumes, self.panel, self.outcomes.room)


def of_volume(
    volumes: tuple[Floats, Floats], panel: Panel, room: tuple[Floats, Floats]
) -> tuple[pd.DataFrame, Any]:
    """Return the anomalies of volume, and whether each provider could be checked.

    The patients who are lacking may all have had the worst outcome, or the best.
    """
    usual, stands_out = changes_in(*volumes, panel)
    now = volumes[0]
    lacking = np.maximum(1 - now / usual, 0)
    below, above = room
    anomalies = _rows(
        stands_out,
        check=signals.VOLUME,
        topic=signals.VOLUME,
        scale=signals.SIZE,
        here=now,
        usual=usual,
        lowers=lacking * above,
        raises=lacking * below,
        is_grave=now < MUCH_SMALLER * usual,
    )
    return anomalies, np.isfinite(usual)


def _thresholds(each: list[Signal]) -> dict[str, float]:
    counts = Counter(signal.check for signal in each)
    return {check: threshold_for(count) for check, count in counts.items()}


def _rows(marked: Any, **columns: Any) -> pd.DataFrame:
    """Return the marked providers' anomalies. A column has one value, or one a provider."""
    own = {name: each[marked] if np.ndim(each) else each for name, each in columns.items()}
    return pd.DataFrame(_COLUMNS | own | {"provider": np.flatnonzero(marked)})


def joined(parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    filled = [part.astype({"cause": object}) for part in parts if len(part)]
    return pd.concat(filled, ignore_index=True) if filled else _rows(np.zeros(0, bool))
