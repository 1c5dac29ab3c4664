"""The Super Learner algorithm: cross-validate the learners, choose their weights, and refit them.

A stack is one weighted ensemble, and a split is a pair of training rows and held-out rows. Several
stacks can be built from one pool of splits, which lets the folds of cross-fitting share their inner
fits. An inner fit is one that serves only to choose the ensemble weights.
"""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from superlearn._builtin.base import Training
from superlearn._folds import TrainTest
from superlearn._frozen import warn_if_fitted_here
from superlearn._learners import fit_learner, make_training
from superlearn._parallel import Workers
from superlearn._problem import Problem
from superlearn._stack import Attempt, Stack
from superlearn._types import Floats, Integers
from superlearn._warnings import collect_warnings

Job = tuple[str, int]  # a learner's name and a split's number

# With three or more classes, the ensemble weights are solved on a sample of about this many rows ×
# classes. The value is a judgement: it bounds time and memory, and a few weights need no more.
_MOST_SCORED_CELLS = 3_000_000
# That sample aims at no fewer rows than this. With 5,000 classes, the limit on cells alone would
# leave only 600 rows.
_FEWEST_SCORED_ROWS = 2_000

# The inner fits use a sample of a large table. The next three sizes are judged to be enough to tell
# the learners apart. The sample should have this many rows in all.
_ENOUGH_ROWS = 100_000
# It should also have this many rows, on average, for each category or class.
_ENOUGH_FOR_A_LEVEL = 40
# It should also have this many events, since they limit the precision when the outcome is rare.
_ENOUGH_EVENTS = 5_000

# From this many rows, the weights may be chosen on only some of the held-out rows. Estimating four
# weights from two fifths of 4,000 rows adds about 0.2% to the ensemble's mean squared error.
_PLENTY_OF_ROWS = 4_000
# That shortcut also needs this many events, in case the outcome is rare. The value is a judgement.
_PLENTY_OF_EVENTS = 500

# A learner whose ensemble weight is below this is refitted cheaply. Its variance enters the
# ensemble's multiplied by the squared weight, which is then under 1/16. Cheap refits save a fifth
# of the time of a default provider profile, and add under 1% to a model's error.
_MINOR_WEIGHT = 0.25


class LearnerWarning(UserWarning):
    """A learner failed and was dropped, or had something to report."""


def scored_rows(problem: Problem) -> NDArray[np.bool]:
    """Mark the rows on which learners are scored: all, or a sample if rows × classes is large."""
    enough = max(_MOST_SCORED_CELLS / problem.outputs, _FEWEST_SCORED_ROWS)
    return _sample(problem, len(problem.target) if problem.outputs == 1 else enough)


def weighing_rows(problem: Problem) -> NDArray[np.bool]:
    """Mark the rows that the inner fits use: all of them, or a sample if there are very many."""
    schema = problem.features.schema
    levels = schema.sizes.sum() + problem.outputs
    sets = problem.features.sets
    if sets is not None:
        # One row informs several codes, so divide their number by the mean codes per row.
        levels += sets.shape[1] / max(sets.nnz / sets.shape[0], 1)
    enough = max(_ENOUGH_ROWS, _ENOUGH_FOR_A_LEVEL * int(levels))
    informative, events = _rows_and_events(problem)
    # The size is doubled until it is enough. If it were scaled to the exact count of events, a
    # change in one row's target could change the sample.
    rows = len(problem.target)
    size = enough
    while size < rows and (
        informative * size < enough * rows or events * size < _ENOUGH_EVENTS * rows
    ):
        size *= 2
    return _sample(problem, size)


def has_plenty(problem: Problem) -> bool:
    """Say whether half of the held-out rows would give about the same weights as all."""
    rows, events = _rows_and_events(problem)
    return rows >= _PLENTY_OF_ROWS and events >= _PLENTY_OF_EVENTS


def _rows_and_events(problem: Problem) -> tuple[int, int]:
    """Count the rows of positive weight, and the events among them.

    The events are the targets that differ from 0, or those that differ from 1 if they are fewer.
    With three or more classes, every row counts as an event.
    """
    target = problem.target[problem.weights > 0]
    if problem.outputs > 1:
        return len(target), len(target)
    return len(target), int(min(np.count_nonzero(target), np.count_nonzero(target != 1)))


def _sample(problem: Problem, size: float) -> NDArray[np.bool]:
    """Mark about `size` rows. A smaller sample is always a subset of a larger one."""
    rows = len(problem.target)
    return np.asarray(np.random.default_rng(problem.seed).random(rows) < size / rows)


@dataclass(frozen=True)
class Work:
    """The data that workers share, so that a task need only name a learner and a split."""

    problem: Problem
    library: dict[str, Any]
    splits: list[TrainTest]
    latest: dict[tuple[int, bool], Training] = field(default_factory=dict)

    def training(self, split: int, is_minor: bool) -> Training:
        """Return a split's training data.

        The most recent result is cached, so that the learners of one split share its design matrix
        and category effects.
        """
        training = self.latest.get((split, is_minor))
        if training is None:
            self.latest.clear()
            training = make_training(self.problem, self.splits[split][0], is_minor)
            self.latest[split, is_minor] = training
        return training

    def __reduce__(self) -> tuple[Any, ...]:
        return Work, (self.problem, self.library, self.splits)


class Stacker:
    """Builds stacks from one pool of splits, and warns once about each learner.

    `refits` holds the training rows of each stack that `nested` is to build. `inner` says that the
    splits serve only to choose the ensemble weights. Their fits are then marked as minor, which
    lets a learner take shortcuts (see `Training`). The refit of a learner that gets little weight
    is then minor too, so it is made as cheaply as the fits that earned that weight.
    """

    def __init__(
        self,
        problem: Problem,
        library: dict[str, Any],
        splits: list[TrainTest],
        refits: Sequence[Integers],
        metalearner: Any,
        n_jobs: int | None,
        inner: bool = False,
    ) -> None:
        self.problem = problem
        self.names = list(library)
        self.metalearner = metalearner
        scored = scored_rows(problem)
        self.splits = [(train, test[scored[test]]) for train, test in splits]
        self.refits = refits
        self.inner = inner
        tried = [(rows, rows[:20]) for rows in refits]  # a few predictions show that a refit works
        self.workers = Workers(Work(problem, library, [*self.splits, *tried]), n_jobs)
        self.messages: dict[str, dict[str, None]] = {name: {} for name in library}
        if any(not hasattr(learner, "fit") for learner in library.values()):
            for remark in problem.remarks:
                warnings.warn(remark, LearnerWarning, stacklevel=3)
        for name, learner in library.items():
            warn_if_fitted_here(name, learner, problem, LearnerWarning)

    def nested(self, weighed_by: Sequence[Sequence[int]]) -> list[Stack]:
        """Build a stack for each refit. `weighed_by` lists the splits that choose its weights."""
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
            is_minor = {
                job: self.inner and stack.weights[job[0]] < _MINOR_WEIGHT
                for job, stack in due.items()
            }
            for (name, number), refit in self._run(is_minor, keep=True).items():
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
        attempts = self._cross_validate(keep=True)
        numbers = range(len(self.splits))
        shared = self._weighed(attempts, np.arange(len(self.problem.target)), numbers)
        self._warn()
        return [
            replace(shared, models={n: m for n in shared.weights if (m := attempts[n, k].model)})
            for k in numbers
        ]

    def _cross_validate(self, keep: bool) -> dict[Job, Attempt]:
        jobs = [(name, k) for k in range(len(self.splits)) for name in self.names]
        return self._run(dict.fromkeys(jobs, self.inner), keep)

    def _weighed(self, attempts: dict[Job, Attempt], rows: Integers, used: Sequence[int]) -> Stack:
        inside = {k: np.isin(self.splits[k][1], rows, kind="table") for k in used}
        stack = Stack(self.names, np.concatenate([self.splits[k][1][inside[k]] for k in used]))
        for name in self.names:
            if stack.record(name, [attempts[name, k] for k in used]):
                parts = [_marked_rows(attempts[name, k].predictions, inside[k]) for k in used]
                stack.held_out[name] = np.concatenate(parts)
        stack.weigh(self.problem, self.metalearner)
        return stack

    def _run(self, is_minor: dict[Job, bool], keep: bool) -> dict[Job, Attempt]:
        jobs = sorted(is_minor, key=lambda job: (job[1], is_minor[job]))  # to share a `Training`
        tasks = [(*job, is_minor[job], keep) for job in jobs]
        attempts = list(self.workers.map(_attempt, tasks, label="Fitting"))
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


def refitted(
    problem: Problem, library: dict[str, Any], weights: dict[str, float], n_jobs: int | None
) -> Stack:
    """Refit on all the rows each learner whose ensemble weight is not zero."""
    rows = np.arange(len(problem.target))
    names = [name for name in weights if weights[name]]
    work = Work(problem, library, [(rows, rows[:20])])
    tasks = [(name, 0, weights[name] < _MINOR_WEIGHT, True) for name in names]
    stack = Stack(list(library), rows[:0], weights=weights)
    attempts = Workers(work, n_jobs).map(_attempt, tasks, label="Fitting")
    for name, attempt in zip(names, attempts, strict=True):
        if attempt.model is None:
            raise ValueError(
                f"Learner {name!r} failed when it was refitted on all the rows: {attempt.error}. "
                "Leave it out of `learners`."
            )
        stack.models[name] = attempt.model
    return stack


def _marked_rows(predictions: Any, marked: NDArray[np.bool]) -> Floats:
    """Return the marked rows. If there is only one row of predictions, it applies to every row."""
    return np.asarray(np.broadcast_to(predictions, (len(marked), predictions.shape[1]))[marked])


def _attempt(work: Work, name: str, split: int, is_minor: bool, keep: bool) -> Attempt:
    problem = work.problem
    learner = work.library[name]
    test = work.splits[split][1]
    attempt = Attempt()
    start = time.perf_counter()
    # A worker's warnings never reach the parent, so they travel back with the result.
    with collect_warnings() as caught:
        try:
            model = fit_learner(learner, work.training(split, is_minor), problem)
            predictions = np.empty((0, problem.outputs))
            if len(test):
                predictions = np.asarray(model.predict(problem.features, test))
            # A constant prediction is one row, broadcast. Pickling would write out every copy.
            if not predictions.strides[0]:
                predictions = predictions[:1]
            if not np.isfinite(predictions).all():
                raise ValueError("it predicted NaN or infinity")
            attempt.predictions = predictions
            attempt.model = model if keep else None
        except Exception as error:
            attempt.error = f"{type(error).__name__}: {error}"
    attempt.messages = [str(warning.message) for warning in caught]
    attempt.seconds = time.perf_counter() - start
    return attempt
