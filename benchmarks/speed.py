"""Speed against a bare loop, the paper's scheme and peers. Run it on an idle machine.

Everything runs on one thread unless it says otherwise. The peers are in requirements.txt.
"""

import argparse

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
        return seconds(lambda: standardization.indirect(data, **columns, learners=learners).table())

    times = {"mean and GLM": ours(["mean", "glm"]), "default preset": ours("default")}
    return pd.Series({"the paper's scheme": seconds(papers_scheme)} | times)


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
    parts = {part.__name__: part for part in (overhead, state, peers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    SuperLearnerRegressor(["mean", "glm"]).fit(np.eye(10), range(10))  # loads the solver
    with threadpool_limits(1):
        times = parts[parser.parse_args().part]()
    table = pd.DataFrame({"seconds": times.round(1), "speed": (times.iloc[0] / times).round(2)})
    show(table.rename_axis("run"))
