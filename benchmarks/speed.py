"""Speed against a bare loop, the paper's scheme and peers. Run it on an idle machine.

Everything runs on one thread unless it says otherwise. The peers are in requirements.txt.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import (
    ExtraTreesRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
    StackingClassifier,
)
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits
from xgboost import XGBClassifier, XGBRegressor

import standardization
import tmle
from benchmarks import outside_designs
from benchmarks.claims import claims
from benchmarks.harness import seconds, show
from superlearn import SuperLearnerRegressor


def overhead():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(10_000, 10))
    y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + generator.normal(size=len(x))
    trees = {"min_samples_leaf": 5, "max_features": 0.5, "random_state": 0}
    learners = {
        "xgboost": XGBRegressor(n_estimators=150, learning_rate=0.05, n_jobs=1),
        "extra trees": ExtraTreesRegressor(60, **trees),
        "forest": RandomForestRegressor(20, **trees),
    }

    def stack(jobs):
        return SuperLearnerRegressor(learners, cv=KFold(5), n_jobs=jobs).fit(x, y)

    weights = stack(2).weights_  # also starts the workers

    def bare_loop():
        for name, learner in learners.items():
            for train, test in KFold(5).split(x):
                clone(learner).fit(x[train], y[train]).predict(x[test])
            if weights[name] > 0:
                clone(learner).fit(x, y)

    runs = {"bare loop": bare_loop, "one worker": lambda: stack(1), "two workers": lambda: stack(2)}
    return pd.DataFrame([{n: seconds(run) for n, run in runs.items()} for _ in range(2)]).min()


def state():
    data, covariates = claims(30_297, 84, 40)
    x, provider, y = data[covariates].to_numpy(float), data.provider.to_numpy(), data.outcome

    def papers_scheme():
        """The fits alone: a binary stack for each provider, and one for the outcome."""
        learners = [("mean", DummyClassifier()), ("glm", LogisticRegression(C=np.inf))]
        for target in [y.to_numpy(), *(provider == level for level in np.unique(provider))]:
            for train, test in KFold(5).split(x):
                stack = StackingClassifier(learners, cv=5).fit(x[train], target[train])
                stack.predict_proba(x[test])

    def ours(learners):
        columns = {"outcome": "outcome", "provider": "provider", "covariates": covariates}
        fit = partial(standardization.indirect, data, **columns, learners=learners)
        return np.median([seconds(lambda: fit().table()) for _ in range(3)])  # short runs are noisy

    times = {"mean and GLM": ours(["mean", "glm"]), "default preset": ours("default")}
    return pd.Series({"the paper's scheme": seconds(papers_scheme)} | times)


PROFILE_A_FILE = """
import sys, time, pandas, standardization, threadpoolctl
data = pandas.read_pickle(sys.argv[1])
covariates = list(data.columns.drop(["outcome", "provider"]))
columns = {"outcome": "outcome", "provider": "provider", "covariates": covariates}
standardization.indirect(data[:2000], **columns, learners="fast")  # loads the libraries
with threadpoolctl.threadpool_limits(1):
    start = time.process_time()
    standardization.indirect(data, **columns).table()
print(time.process_time() - start)
"""


def codes(against=None):
    """The default preset on 20,000 rows of 24 numbers and two code columns, in processor time."""
    generator = np.random.default_rng(0)
    data, covariates = claims(20_000, 40, 24)
    data[covariates] += generator.normal(0, 0.3, (len(data), len(covariates)))
    risk = data[covariates[:4]].sum(axis=1) / 4 + 0.2 * data.x0**2 - 2
    for name, levels in {"diagnosis": 500, "procedure": 200}.items():
        code = generator.integers(levels, size=len(data))
        data[name] = [f"C{number}" for number in code]
        risk += generator.normal(0, 0.5, levels)[code]
    data["outcome"] = generator.binomial(1, expit(risk))

    def processor_seconds(checkout):
        command = [sys.executable, "-c", PROFILE_A_FILE, file]
        settings = {"cwd": checkout, "env": os.environ | {"PYTHONPATH": str(checkout)}}
        return float(subprocess.check_output(command, **settings))

    checkouts = {"the other checkout": against.resolve()} if against else {}
    checkouts["this checkout"] = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        data.to_pickle(file := Path(folder, "stays.pickle"))
        return pd.Series({name: processor_seconds(path) for name, path in checkouts.items()})


def everyday():
    """A default ATT on 5,000 rows of 58 mixed covariates, on three data sets."""
    times, bare = [], {"n_estimators": 200, "max_depth": 4, "n_jobs": 1}
    for design in map(outside_designs.DESIGNS["loans"], range(3)):
        data = design.data
        x = pd.get_dummies(data[design.covariates], dtype=float).to_numpy()

        def bare_fits(x=x, data=data):
            for train, _ in KFold(5).split(x):
                XGBRegressor(**bare).fit(x[train], data.y[train])
                XGBClassifier(**bare).fit(x[train], data.a[train])

        ours = partial(tmle.estimate, tmle.ATT("y", "a", design.covariates), data)
        times.append(
            {"ten bare fits of xgboost": seconds(bare_fits), "default preset": seconds(ours)}
        )
    return pd.DataFrame(times).mean()


def peers():
    import cleverly
    import doubleml

    generator = np.random.default_rng(0)
    x = generator.normal(size=(10_000, 10))
    a = generator.binomial(1, expit(np.sin(2 * x[:, 0]) + x[:, 1] / 2))
    y = generator.binomial(1, expit(x[:, 0] * x[:, 2] + x[:, 1] + a / 2))
    names = [f"w{j}" for j in range(10)]
    data = pd.DataFrame(x, columns=names).assign(a=a, y=y)
    learners = [
        ("glm", LogisticRegression()),
        ("forest", RandomForestClassifier(25, min_samples_leaf=10, random_state=0)),
        ("xgboost", XGBClassifier(n_estimators=100, max_depth=3, learning_rate=0.1, n_jobs=1)),
    ]

    def ours(**options):
        return tmle.estimate(tmle.ATE("y", "a", names), data, learners=learners, **options).table()

    def double_ml():
        stack = StackingClassifier(learners, LogisticRegression(), cv=5)
        doubleml.DoubleMLIRM(doubleml.DoubleMLData(data, "y", "a"), stack, stack, n_folds=5).fit()

    def clever():
        stack = cleverly.SuperLearner(learners, n_folds=5)
        design = cleverly.PointTreatment(outcome="y", treatment="a", adjustment=tuple(names))
        effect = cleverly.CausalStudy(data, design=design).identify(cleverly.ATE(reference=0))
        effect.estimate(outcome_learner=stack, treatment_learner=stack, n_folds=5)

    runs = {"DoubleML": double_ml, "cleverly": clever, "nested": ours}
    runs["short stacking"] = lambda: ours(short_stacking=True)
    return pd.Series({name: seconds(run) for name, run in runs.items()})


if __name__ == "__main__":
    parts = {part.__name__: part for part in (overhead, everyday, state, codes, peers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--against", type=Path, help="for `codes`: a checkout to compare with")
    options = parser.parse_args()
    SuperLearnerRegressor(["mean", "glm"]).fit(np.eye(10), range(10))  # loads the solver
    with threadpool_limits(1):
        times = codes(options.against) if options.part == "codes" else parts[options.part]()
    table = pd.DataFrame({"seconds": times.round(1), "speed": (times.iloc[0] / times).round(2)})
    show(table.rename_axis("run"))
