"""Each learner written here, against the nearest in scikit-learn or xgboost, on a known truth."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, SplineTransformer
from xgboost import XGBClassifier

from benchmarks.harness import show
from superlearn import cross_fit


def curves(generator):
    x = generator.normal(size=(1_000, 8))
    truth = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + x[:, 3]
    return x, generator.normal(truth), truth[:, None], "continuous"


def codes(generator):
    levels = {300: 1.0, 500: 0.3, 1_000: 0.0}  # the sd of each column's effects
    x = pd.DataFrame({f"c{size}": generator.integers(size, size=10_000) for size in levels})
    truth = expit(sum(generator.normal(0, sd, size)[x[f"c{size}"]] for size, sd in levels.items()))
    return x.astype("category"), generator.binomial(1, truth), truth[:, None], "binary"


def classes(generator, count=80):
    centres, y = generator.normal(0, 0.15, (count, 30)), generator.integers(count, size=20_000)
    x = centres[y] + generator.normal(size=(len(y), 30))
    return x, y, softmax(x @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1), "multiclass"


def small_classes(generator):
    return classes(generator, 400)


ONE_HOT = make_pipeline(OneHotEncoder(handle_unknown="ignore"), LogisticRegression())
BASIS = make_union(SplineTransformer(8), PolynomialFeatures(interaction_only=True))
FOREST = RandomForestRegressor(40, max_features=0.5, min_samples_leaf=2, max_samples=0.5)
BOOSTER = XGBClassifier(n_estimators=20, learning_rate=0.2, max_depth=5, enable_categorical=True)
CONTESTS = [
    (codes, "glm", "one-hot LogisticRegression", ONE_HOT),
    (codes, "xgboost", "XGBClassifier on the categories", BOOSTER),
    (curves, "interactions", "RidgeCV on splines and products", make_pipeline(BASIS, RidgeCV())),
    (curves, "forest", "RandomForestRegressor", FOREST),
    (classes, "glm", "LogisticRegression", LogisticRegression()),
    (small_classes, "discriminant", "LinearDiscriminantAnalysis", LinearDiscriminantAnalysis()),
]


def measure(learner, x, y, truth, target_type):
    """Return the squared distance from the truth, out of fold, and the processor time."""
    start = time.process_time()
    fit = cross_fit(x, y, target_type=target_type, learners=learner, random_state=0)
    seconds = time.process_time() - start
    return np.array([np.mean((fit.predict() - truth) ** 2), seconds])


if __name__ == "__main__":
    rows = []
    for design, ours, name, stock in CONTESTS:
        data = design(np.random.default_rng(0))
        error, seconds = (measure(stock, *data) / measure(ours, *data)).round(2)
        rows.append([ours, design.__name__, name, error, seconds])
    columns = ["learner", "data", "against", "its error ÷ ours", "its time ÷ ours"]
    table = pd.DataFrame(rows, columns=columns).set_index("learner")
    table.to_csv(Path(__file__).parent / "results" / "learners.csv")
    show(table)
