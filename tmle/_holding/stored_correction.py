"""A correction as plain values, for a model file. These keys are part of that file's format."""

import math
from collections.abc import Mapping
from typing import Any

from tmle._corrections.balancing.boosting import BoostedTrees
from tmle._corrections.balancing.correction import Correction, Proposal
from tmle._corrections.balancing.predictors import PredictorCoder
from tmle._corrections.balancing.regression import Basis, BasisRegression
from tmle._corrections.balancing.scores import Scores
from tmle._holding.held_correction import HeldCorrection

_KINDS: dict[str, tuple[type, str]] = {
    "predictors": (PredictorCoder, "encoder centres scales ranks codes"),
    "regression": (BasisRegression, "basis slopes"),
    "basis": (Basis, "widths has_codes scores knots rare_scores"),
    "scores": (Scores, "effects slopes trees"),
    "boosted trees": (BoostedTrees, "members unit early extrapolation"),
}
_NAMES = {kind: name for name, (kind, _) in _KINDS.items()}


def stored_correction(held: HeldCorrection) -> dict[str, Any]:
    return {
        "predictors": _stored(held.correction.coder),
        "parts": [[share, _stored(part)] for share, part in held.correction.parts],
        "level": held.level,
        "dispersion": held.dispersion,
    }


def correction_from(stored: Mapping[str, Any]) -> HeldCorrection:
    coder: PredictorCoder = _restored(stored["predictors"])
    parts: list[tuple[float, Proposal]] = [(float(s), _restored(x)) for s, x in stored["parts"]]
    # A sparse matrix does not check its column indices, so those from a file are checked here.
    widths = [int(ranks.max()) + 1 for ranks in coder.ranks]
    bases = [part.basis for _, part in parts if isinstance(part, BasisRegression)]
    if any(ranks.min() < 0 for ranks in coder.ranks) or any(b.widths != widths for b in bases):
        raise ValueError("the categories of its correction do not match")
    level = float(stored["level"])
    dispersion = float(stored["dispersion"])
    if not (math.isfinite(level) and 1 <= dispersion < math.inf):
        raise ValueError("the intercept or the dispersion of its correction is impossible")
    return HeldCorrection(Correction(coder, parts), level, dispersion)


def _stored(value: Any) -> Any:
    if type(value) not in _NAMES:
        return value
    name = _NAMES[type(value)]
    return {"kind": name} | {key: _stored(getattr(value, key)) for key in _KINDS[name][1].split()}


def _restored(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    kind, keys = _KINDS[value["kind"]]
    return kind(*(_restored(value[key]) for key in keys.split()))
