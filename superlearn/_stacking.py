"""The Super Learner algorithm: fit on splits, weigh the held-out predictions, refit.

Several stacks can be built from one pool of splits, which is how nested folds share their fits.
"""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from superlearn._builtin.base import target_matrix
from superlearn._folds import Split
from superlearn._learners import Fitted, fit_learner
from superlearn._metalearners import solve_weights
from superlearn._parallel import Workers, one_thread
from superlearn._problem import Problem
from superlearn._types import Floats, Integers
from superlearn._warnings import collect_warnings

Job = tuple[str, int]  # a learner's name and a split's number
_MOST_SCORED_CELLS = 3_000_000  # rows × classes on which the weights are solved


class LearnerWarning(UserWarning):
    """A learner failed and was dropped, or had something to report."""


@dataclass
class Attempt:
    """What came of fitting one learner on one split."""

    predictions: Floats | None = None
    model: Fitted | None = None
    seconds: float = 0.0
    error: str | None = None
    messages: list[str] = field(default_factory=list)


@dataclass
class Stack:
    """One ensemble. `held_out` has predictions for the `scored` rows, by working learner."""

    names: list[str]
    scored: Integers
    held_out: dict[str, Floats] = field(default_factory=dict)
    weights: dict[str, float] = field(default_factory=dict)
    models: dict[str, Fitted] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    def predict(self, predict: Callable[[Fitted], Floats]) -> Floats:
        """Mix what `predict` gets from each model."""
        if len(self.models) == 1:
            return predict(*self.models.values())
        parts = [(self.weights[name], predict(model)) for name, model in self.models.items()]
        # A constant arrives broadcast. Adding its one row last, in place, saves two matrices.
        parts.sort(key=lambda part: part[1].size * bool(part[1].strides[0]), reverse=True)
        total = parts[0][0] * parts[0][1]
        for weight, values in parts[1:]:
            total += weight * (values if values.strides[0] else values[:1])
        return total

    def record(self, name: str, attempts: Sequence[Attempt]) -> bool:
        """Note the time and any failure; say whether the learner worked."""
        self.seconds[name] = self.seconds.get(name, 0) + sum(a.seconds for a in attempts)
        if error := next((a.error for a in attempts if a.error), None):
            self.failures[name] = error
            self.held_out.pop(name, None)
        return error is None

    def weigh(self, problem: Problem, metalearner: Any) -> None:
        if not self.held_out:
            causes = "; ".join(f"{name}: {cause}" for name, cause in self.failures.items())
            raise ValueError(f"Every learner failed. Mend one, or add 'mean'. {causes}")
        truth = target_matrix(problem.target[self.scored], problem.outputs)
        weights = problem.weights[self.scored]
        if not weights.any():
            raise ValueError("No held-out row has a positive weight. Use other folds.")
        with one_thread():
            predictions = np.stack(list(self.held_out.values()), axis=2)
            mix = solve_weights(metalearner, predictions, truth, weights / weights.mean())
        self.weights = {n: float(w) for n, w in zip(self.held_out, mix, strict=True) if w > 0}

    def summary(self, problem: Problem) -> pd.DataFrame:
        risks = {name: risk(problem, self.scored, p) for name, p in self.held_out.items()}
        table = pd.DataFrame(risks, index=["risk", "std_error"]).T.reindex(self.names)
        table["weight"] = [self.weights.get(name, 0.0) for name in self.names]
        table["seconds"] = [self.seconds[name] for name in self.names]
        table["failure"] = [self.failures.get(name, "") for name in self.names]
        return table.rename_axis("learner")


def risk(problem: Problem, rows: Integers, predictions: Floats) -> tuple[float, float]:
    """Return the mean squared error and its standard error, which allows for groups."""
    errors = predictions - target_matrix(problem.target[rows], problem.outputs)
    losses, weights = np.sum(errors**2, axis=1), problem.weights[rows]
    mean = np.average(losses, weights=weights)
    units = rows if problem.groups is None else problem.groups[rows]
    totals = np.bincount(units, weights * (losses - mean)) / weights.sum()
    count = np.count_nonzero(np.bincount(units, weights))
    return float(mean), float(np.sqrt(totals @ totals * count / max(count - 1, 1)))


def scored_rows(problem: Problem) -> np.ndarray[Any, np.dtype[np.bool]]:
    """Mark every row, or a sample if rows × classes is large: a few weights need no more."""
    rows = len(problem.target)
    if problem.outputs == 1 or rows * problem.outputs <= _MOST_SCORED_CELLS:
        return np.ones(rows, dtype=bool)
    draws = np.random.default_rng(problem.seed).random(rows)
    return np.asarray(draws < _MOST_SCORED_CELLS / problem.outputs / rows)


@dataclass(frozen=True)
class Work:
    """All that the workers need, so that a task is only a learner's name and a split's number."""

    problem: Problem
    library: dict[str, Any]
    splits: list[Split]


class Stacker:
    """Builds stacks from one pool of splits, and warns once about each learner.

    `refits` holds the training rows of each stack that `nested` is to build.
    """

    def __init__(
        self,
        problem: Problem,
        library: dict[str, Any],
        splits: list[Split],
        refits: Sequence[Integers],
        metalearner: Any,
        n_jobs: int | None,
    ) -> None:
        self.problem, self.names, self.metalearner = problem, list(library), metalearner
        scored = scored_rows(problem)
        self.splits = [(train, test[scored[test]]) for train, test in splits]
        self.refits = refits
        tried = [(rows, rows[:20]) for rows in refits]  # a few predictions show that a refit works
        self.workers = Workers(Work(problem, library, [*self.splits, *tried]), n_jobs)
        self.messages: dict[str, dict[str, None]] = {name: {} for name in library}

    def nested(self, weighed_by: Sequence[Sequence[int]]) -> list[Stack]:
        """Build a stack for each refit, given the numbers of the splits that weigh it."""
        attempts = self._cross_validate(keep=False)
        plans = zip(self.refits, weighed_by, strict=True)
        stacks = [self._weighed(attempts, rows, used) for rows, used in plans]
        # A failed refit changes the weights, and so may call for other refits.
        while due := {
            (name, number): stack
            for number, stack in enumerate(stacks, len(self.splits))
            for name in stack.weights
            if name not in stack.models
        }:
            slowest_first = sorted(due, key=lambda job: -due[job].seconds[job[0]])
            for (name, number), refit in self._run(slowest_first, keep=True).items():
                stack = due[name, number]
                if stack.record(name, [refit]) and refit.model:
                    stack.models[name] = refit.model
                else:
                    stack.weigh(self.problem, self.metalearner)
        for stack in stacks:
            stack.models = {name: stack.models[name] for name in stack.weights}
        self._warn()
        return stacks

    def short(self) -> list[Stack]:
        """Build a stack for each split from that split's own fits, all with the same weights."""
        attempts, numbers = self._cross_validate(keep=True), range(len(self.splits))
        shared = self._weighed(attempts, np.arange(len(self.problem.target)), numbers)
        self._warn()
        return [
            replace(shared, models={n: m for n in shared.weights if (m := attempts[n, k].model)})
            for k in numbers
        ]

    def _cross_validate(self, keep: bool) -> dict[Job, Attempt]:
        # Libraries tend to end with their slowest learners, and those should start first.
        return self._run(list(product(reversed(self.names), range(len(self.splits)))), keep)

    def _weighed(self, attempts: dict[Job, Attempt], rows: Integers, used: Sequence[int]) -> Stack:
        inside = {k: np.isin(self.splits[k][1], rows, kind="table") for k in used}
        stack = Stack(self.names, np.concatenate([self.splits[k][1][inside[k]] for k in used]))
        for name in self.names:
            if stack.record(name, [attempts[name, k] for k in used]):
                parts = [np.asarray(attempts[name, k].predictions)[inside[k]] for k in used]
                stack.held_out[name] = np.concatenate(parts)
        stack.weigh(self.problem, self.metalearner)
        return stack

    def _run(self, jobs: list[Job], keep: bool) -> dict[Job, Attempt]:
        attempts = list(self.workers.map(_attempt, [(*job, keep) for job in jobs], label="Fitting"))
        for (name, _), attempt in zip(jobs, attempts, strict=True):
            dropped = [f"dropped after {attempt.error}"] if attempt.error else []
            self.messages[name] |= dict.fromkeys(dropped + attempt.messages)
        return dict(zip(jobs, attempts, strict=True))

    def _warn(self) -> None:
        for name, messages in self.messages.items():
            if messages:
                worst_first = sorted(messages, key=lambda text: not text.startswith("dropped"))
                text = f"Learner {name!r}: {'; '.join(worst_first[:2])}"
                warnings.warn(text, LearnerWarning, stacklevel=4)


def _attempt(work: Work, name: str, split: int, keep: bool) -> Attempt:
    problem, learner, (train, test) = work.problem, work.library[name], work.splits[split]
    attempt, start = Attempt(), time.perf_counter()
    # A worker's warnings never reach the parent, so they travel back with the result.
    with collect_warnings() as caught:
        try:
            model = fit_learner(learner, problem, train)
            predictions = np.empty((0, problem.outputs))
            if len(test):
                predictions = np.asarray(model.predict(problem.features, test))
            if not np.isfinite(predictions).all():
                raise ValueError("it predicted NaN or infinity")
            attempt.predictions, attempt.model = predictions, model if keep else None
        except Exception as error:
            attempt.error = f"{type(error).__name__}: {error}"
    attempt.messages = [str(warning.message) for warning in caught]
    attempt.seconds = time.perf_counter() - start
    return attempt
