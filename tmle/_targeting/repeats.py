"""Repeated splits into folds, each of which is one task for a worker."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

from superlearn import run_parts
from tmle._data.study import Study
from tmle._learning.split import Split, estimators_in
from tmle._targeting.solution import Solution

Solver = Callable[[Study, Split], Solution]


def solve_each(solver: Solver, study: Study, splits: Sequence[Split]) -> list[Solution]:
    if len(splits) == 1:
        return [solver(study, splits[0])]
    calls = {
        f"On split {number} of {len(splits)}": partial(_solved, solver, study, split)
        for number, split in enumerate(splits, 1)
    }
    shared = [study, study.sample, study.estimand, *estimators_in(splits[0].learners)]
    found = run_parts(
        calls, shared=shared, n_jobs=splits[0].n_jobs, warns="unnamed", label="Splits done"
    )
    # A worker has its own copy of the study, so what it noted and read is recorded here too.
    for _, notes, columns in found:
        for note in notes:
            study.note(note)
        study.sample.named |= columns
    return [solution for solution, _, _ in found]


def _solved(
    solver: Solver, study: Study, split: Split
) -> tuple[Solution, list[str], set[Hashable]]:
    return solver(study, split), study.notes, study.columns_read
