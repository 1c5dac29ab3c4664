"""Threads for undersmoothing, whose tasks are too brief to be worth sending to other processes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from joblib import cpu_count, effective_n_jobs, parallel_config

from superlearn import Workers
from tmle._corrections.balancing.predictors import Predictors
from tmle._types import Floats

Result = TypeVar("Result")
CHUNK = 50_000  # the expanded columns of this many rows are held in memory at once


def in_chunks(function: Callable[[Predictors], Floats], predictors: Predictors) -> Floats:
    """Apply a function to the rows in chunks. Its result must have the rows on its last axis."""
    starts = range(0, len(predictors.numbers), CHUNK)
    parts = [function(predictors.take(slice(start, start + CHUNK))) for start in starts]
    return np.concatenate(parts, axis=-1)


def in_threads(
    function: Callable[[Any], Result], items: Sequence[Any], n_jobs: int | None
) -> list[Result]:
    """Return `function(item)` for each item.

    The worker processes are idle at this stage, so the threads may use all of `n_jobs`.
    """
    threads = max(min(effective_n_jobs(n_jobs), cpu_count(), len(items)), 1)
    with parallel_config(backend="threading"):
        tasks = [(item,) for item in items]
        return list(Workers(function, threads).map(_call, tasks, label="Balancing"))


def _call(function: Callable[[Any], Result], item: Any) -> Result:
    return function(item)
