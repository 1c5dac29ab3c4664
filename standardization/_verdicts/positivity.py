"""Whether a provider could have treated everyone, as direct standardization assumes."""

from typing import Any

import numpy as np
import pandas as pd

from standardization._types import Floats
from standardization._verdicts.evidence import Evidence

MOST_BOUNDED = 0.05
MOST_UNREACHED = 0.10
_MOST_MISSED = 7  # patients that the model would have sent there; chance leaves a gap of about one


def positivity_table(evidence: Evidence, propensities: Floats) -> pd.DataFrame:
    """Return each provider's diagnostics, given π at each patient's own provider."""
    table = evidence.fit.positivity().drop(columns="n").set_axis(evidence.sizes.index)
    return table.assign(share_unreached=_share_unreached(evidence, propensities))


def lacks_positivity(table: pd.DataFrame) -> Any:
    fails = (table["share_bounded"] > MOST_BOUNDED) | (table["share_unreached"] > MOST_UNREACHED)
    return fails.to_numpy()


def _share_unreached(evidence: Evidence, propensities: Floats) -> Floats:
    """The share of everyone who is less likely to go to the provider than any patient who did.

    Any sample has a least likely patient. Those beyond count if they are far beyond, or if the
    model would have sent several there.
    """
    rarest = np.ones(len(evidence.sizes))
    np.minimum.at(rarest, evidence.providers, propensities)
    weights = evidence.fit.weights / len(propensities)
    far_beyond, beyond, missed = np.zeros((3, len(rarest)))
    for block in evidence.fit.blocks():
        weight, propensity = weights[block.rows], block["provider"]
        rare = np.minimum(rarest / 2, block.share(evidence.parameter.provider) / 4)
        is_beyond = propensity < 0.999 * rarest
        far_beyond += weight @ (propensity < rare)
        beyond += weight @ is_beyond
        missed += np.sum(propensity * is_beyond, axis=0)
    return np.where(missed > _MOST_MISSED, beyond, far_beyond)
