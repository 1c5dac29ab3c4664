"""The Super Learner algorithm: fit on splits, weigh the held-out predictions, refit.

Several stacks can be built from one pool of splits, which is how nested folds share their fits.
"""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from superlearn._builtin.base import target_matrix
from superlearn._folds import Split
from superlearn._learners import Fitted, fit_learner
from superlearn._metalearners import solve_weights
from superlearn._parallel import one_thread, run_tasks
from superlearn._problem import Problem
from superlearn._types import Floats, Integers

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
        parts = [self.weights[name] * predict(model) for name, model in self.models.items()]
        return sum(parts[1:], start=parts[0])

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


class Stacker:
    """Builds stacks for one problem and library, and warns once about each learner."""

    def __init__(
        self, problem: Problem, library: dict[str, Any], metalearner: Any, n_jobs: int | None
    ) -> None:
        self.problem, self.library = problem, library
        self.metalearner, self.n_jobs = metalearner, n_jobs
        self.messages: dict[str, dict[str, None]] = {name: {} for name in library}

    def nested(
        self, splits: list[Split], plans: Sequence[tuple[Integers, Sequence[int]]]
    ) -> list[Stack]:
        """Build a stack for each plan: its training rows, and the splits that weigh it."""
        splits, attempts = self._cross_validate(splits, keep=False)
        stacks = [self._weighed(splits, attempts, rows, used) for rows, used in plans]
        # A failed refit changes the weights, and so may call for other refits.
        while due := [
            (name, stack, rows)
            for stack, (rows, _) in zip(stacks, plans, strict=True)
            for name in stack.weights
            if name not in stack.models
        ]:
            due.sort(key=lambda job: -job[1].seconds[job[0]])
            refits = self._run([(name, rows, rows[:20]) for name, _, rows in due], keep=True)
            for (name, stack, _), refit in zip(due, refits, strict=True):
                if stack.record(name, [refit]) and refit.model:
                    stack.models[name] = refit.model
                else:
                    stack.weigh(self.problem, self.metalearner)
        for stack in stacks:
            stack.models = {name: stack.models[name] for name in stack.weights}
        self._warn()
        return stacks

    def short(self, splits: list[Split]) -> list[Stack]:
        """Build a stack for each split from that split's own fits, all with the same weights."""
        splits, attempts = self._cross_validate(splits, keep=True)
        everyone = np.arange(len(self.problem.target))
        shared = self._weighed(splits, attempts, everyone, range(len(splits)))
        self._warn()
        models = [
            {name: model for name in shared.weights if (model := attempts[name, k].model)}
            for k in range(len(splits))
        ]
        return [Stack(**vars(shared) | {"models": fitted}) for fitted in models]

    def _cross_validate(
        self, splits: list[Split], keep: bool
    ) -> tuple[list[Split], dict[tuple[str, int], Attempt]]:
        scored = scored_rows(self.problem)
        splits = [(train, test[scored[test]]) for train, test in splits]
        # Libraries tend to end with their slowest learners, and those should start first.
        keys = [(name, k) for name in reversed(self.library) for k in range(len(splits))]
        attempts = self._run([(name, *splits[k]) for name, k in keys], keep)
        return splits, dict(zip(keys, attempts, strict=True))

    def _weighed(
        self,
        splits: list[Split],
        attempts: dict[tuple[str, int], Attempt],
        rows: Integers,
        used: Sequence[int],
    ) -> Stack:
        inside = {k: np.isin(splits[k][1], rows, kind="table") for k in used}
        stack = Stack(list(self.library), np.concatenate([splits[k][1][inside[k]] for k in used]))
        for name in self.library:
            if stack.record(name, [attempts[name, k] for k in used]):
                parts = [np.asarray(attempts[name, k].predictions)[inside[k]] for k in used]
                stack.held_out[name] = np.concatenate(parts)
        stack.weigh(self.problem, self.metalearner)
        return stack

    def _run(self, jobs: list[tuple[str, Integers, Integers]], keep: bool) -> list[Attempt]:
        tasks = [(self.library[name], train, test, keep) for name, train, test in jobs]
        attempts = run_tasks(_attempt, self.problem, tasks, self.n_jobs)
        for (name, *_), attempt in zip(jobs, attempts, strict=True):
            dropped = [f"dropped after {attempt.error}"] if attempt.error else []
            self.messages[name] |= dict.fromkeys(dropped + attempt.messages)
        return attempts

    def _warn(self) -> None:
        for name, messages in self.messages.items():
            if messages:
                worst_first = sorted(messages, key=lambda text: not text.startswith("dropped"))
                text = f"Learner {name!r}: {'; '.join(worst_first[:2])}"
                warnings.warn(text, LearnerWarning, stacklevel=4)


def _attempt(
    problem: Problem, learner: Any, train: Integers, test: Integers, keep: bool
) -> Attempt:
    attempt, start = Attempt(), time.perf_counter()
    # A worker's warnings never reach the parent, so they travel back with the result.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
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
