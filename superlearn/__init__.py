"""A stacking Super Learner for scikit-learn, and cross-fitting with it."""

from superlearn._assessment import ensemble_risk, plot_risk
from superlearn._cluster import on_cluster
from superlearn._cross_fitting import CrossFit, cross_fit
from superlearn._estimators import SuperLearnerClassifier, SuperLearnerRegressor
from superlearn._folds import make_folds
from superlearn._parallel import Workers, one_thread
from superlearn._parts import run_parts
from superlearn._stacking import LearnerWarning
from superlearn._storage.files import load, save
from superlearn._tables.columns import Reading, as_frame, read_column
from superlearn._tables.encoder import Encoder
from superlearn._tables.text import is_blank
from superlearn._warnings import collect_warnings

__version__ = "0.1.0"

__all__ = [
    "CrossFit",
    "Encoder",
    "LearnerWarning",
    "Reading",
    "SuperLearnerClassifier",
    "SuperLearnerRegressor",
    "Workers",
    "as_frame",
    "collect_warnings",
    "cross_fit",
    "ensemble_risk",
    "is_blank",
    "load",
    "make_folds",
    "on_cluster",
    "one_thread",
    "plot_risk",
    "read_column",
    "run_parts",
    "save",
]
