"""Targeted learning for any estimand: say what to estimate, and `estimate` does the rest."""

from tmle._contract import check_estimand
from tmle._data.inputs import levels
from tmle._engine import estimate
from tmle._inference.estimate import Estimate, joint
from tmle._inference.fit import Fit
from tmle._interface.block import Block
from tmle._interface.estimand import Clever, Estimand
from tmle._interface.nuisances import DensityRatio, Nuisance, Probability, Propensity, Regression
from tmle._learning.known import Known
from tmle._targeting.cautions import BoundaryWarning
from tmle._targeting.fluctuation import TMLE

# isort: split
# The estimands are written on the names above, as a user's would be.
from tmle._estimands.contrasts import ATE, OddsRatio, RiskRatio
from tmle._estimands.means import Means
from tmle._estimands.policy import PolicyMean
from tmle._estimands.regimes import Regimes
from tmle._estimands.treated import ATC, ATT

__all__ = [
    "ATC",
    "ATE",
    "ATT",
    "TMLE",
    "Block",
    "BoundaryWarning",
    "Clever",
    "DensityRatio",
    "Estimand",
    "Estimate",
    "Fit",
    "Known",
    "Means",
    "Nuisance",
    "OddsRatio",
    "PolicyMean",
    "Probability",
    "Propensity",
    "Regimes",
    "Regression",
    "RiskRatio",
    "check_estimand",
    "estimate",
    "joint",
    "levels",
]
