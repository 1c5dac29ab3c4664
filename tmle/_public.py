"""Every public name except the estimands.

The built-in estimands are written with these names alone, as a user's own would be.
"""

from tmle._contract import check_estimand
from tmle._corrections.calibrated.calibration import Calibration
from tmle._corrections.calibrated.sums import LevelSums
from tmle._corrections.calibrated.test import SaddlepointTest
from tmle._corrections.matching import match_donors
from tmle._data.inputs import levels
from tmle._engine import estimate
from tmle._holding.fitted_regression import FittedRegression
from tmle._holding.revision import revise
from tmle._inference.cautions import BoundaryWarning
from tmle._inference.estimate import Estimate, joint
from tmle._inference.fit import Fit
from tmle._inference.imputation import pool
from tmle._inference.sensitivity import Sensitivity
from tmle._interface.block import Block
from tmle._interface.estimand import Clever, Estimand
from tmle._interface.nuisances import (
    DensityRatio,
    Derived,
    Hazard,
    Nuisance,
    Probability,
    Propensity,
    Regression,
)
from tmle._interface.representer import Representer
from tmle._interface.residual_sum import ResidualSum
from tmle._learning.additive import additive_effects
from tmle._learning.known import Known
from tmle._targeting.estimators import TMLE

__all__ = [
    "TMLE",
    "Block",
    "BoundaryWarning",
    "Calibration",
    "Clever",
    "DensityRatio",
    "Derived",
    "Estimand",
    "Estimate",
    "Fit",
    "FittedRegression",
    "Hazard",
    "Known",
    "LevelSums",
    "Nuisance",
    "Probability",
    "Propensity",
    "Regression",
    "Representer",
    "ResidualSum",
    "SaddlepointTest",
    "Sensitivity",
    "additive_effects",
    "check_estimand",
    "estimate",
    "joint",
    "levels",
    "match_donors",
    "pool",
    "revise",
]
