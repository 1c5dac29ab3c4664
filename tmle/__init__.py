"""Targeted learning for any estimand: say what to estimate, and `estimate` does the rest."""

from tmle._estimands.conditional import conditional_effects
from tmle._estimands.contrasts import ATE, OddsRatio, RiskRatio
from tmle._estimands.dose_plot import plot_dose_response
from tmle._estimands.dose_response import DoseResponse
from tmle._estimands.effect_model import EffectModel
from tmle._estimands.effect_plot import plot_effects
from tmle._estimands.follow_up import FollowUp
from tmle._estimands.incremental import Incremental
from tmle._estimands.instrument import LATE
from tmle._estimands.learned_rule import LearnedRule
from tmle._estimands.means import Means
from tmle._estimands.mediation import Mediation
from tmle._estimands.modified import ModifiedPolicy
from tmle._estimands.ordinal import Ordinal
from tmle._estimands.overlap import ATO
from tmle._estimands.partially_linear import PartiallyLinear
from tmle._estimands.policy import PolicyMean
from tmle._estimands.regimes import Regimes
from tmle._estimands.survival import CumulativeIncidence, RestrictedMean
from tmle._estimands.survival_plot import plot_incidence
from tmle._estimands.transported import Transported
from tmle._estimands.treated import ATC, ATT
from tmle._estimands.treatment_rule import treatment_rule
from tmle._estimands.widening import widen
from tmle._estimands.working_model import working_model
from tmle._plots.balance import plot_balance
from tmle._plots.forest import plot_forest
from tmle._public import (
    TMLE,
    Block,
    BoundaryWarning,
    Calibration,
    Clever,
    DensityRatio,
    Derived,
    Estimand,
    Estimate,
    Fit,
    FittedRegression,
    Hazard,
    Known,
    LevelSums,
    Nuisance,
    Probability,
    Propensity,
    Regression,
    Representer,
    ResidualSum,
    SaddlepointTest,
    Sensitivity,
    additive_effects,
    check_estimand,
    estimate,
    joint,
    levels,
    match_donors,
    pool,
    revise,
)
from tmle._version import VERSION as _VERSION

__version__ = _VERSION

__all__ = [
    "ATC",
    "ATE",
    "ATO",
    "ATT",
    "LATE",
    "TMLE",
    "Block",
    "BoundaryWarning",
    "Calibration",
    "Clever",
    "CumulativeIncidence",
    "DensityRatio",
    "Derived",
    "DoseResponse",
    "EffectModel",
    "Estimand",
    "Estimate",
    "Fit",
    "FittedRegression",
    "FollowUp",
    "Hazard",
    "Incremental",
    "Known",
    "LearnedRule",
    "LevelSums",
    "Means",
    "Mediation",
    "ModifiedPolicy",
    "Nuisance",
    "OddsRatio",
    "Ordinal",
    "PartiallyLinear",
    "PolicyMean",
    "Probability",
    "Propensity",
    "Regimes",
    "Regression",
    "Representer",
    "ResidualSum",
    "RestrictedMean",
    "RiskRatio",
    "SaddlepointTest",
    "Sensitivity",
    "Transported",
    "additive_effects",
    "check_estimand",
    "conditional_effects",
    "estimate",
    "joint",
    "levels",
    "match_donors",
    "plot_balance",
    "plot_dose_response",
    "plot_effects",
    "plot_forest",
    "plot_incidence",
    "pool",
    "revise",
    "treatment_rule",
    "widen",
    "working_model",
]
