"""Runs a compiled program, under watch if it may take long."""

from collections.abc import Callable
from typing import Any

import jax

from .._model import paths
from .._model.problem import Problem, traced
from .._model.traced import Traced
from .._runtime.arrays import is_eager
from .._runtime.progress import watching
from .._runtime.trees import is_traced

_LONG_DATA = 1_000_000  # numbers
_LONG_SPARSE = 2_000  # variables
_DELAY = 2  # seconds before a bar appears


def run(
    function: Callable[..., Any],
    problem: Problem | Traced,
    *args: Any,
    progress: bool | None = None,
    total: int | None = None,
) -> Any:
    """`progress=None` shows a bar only on a terminal, and only for a large or costly problem."""
    model = problem if isinstance(problem, Traced) else traced(problem)
    if not is_eager() or not (progress or _may_be_long(model)):
        return function(model, *args)
    disable = None if progress is None else not progress
    delay = 0 if progress else _DELAY
    unit = " points" if total else " steps"
    with watching(disable=disable, delay=delay, total=total, unit=unit) as token:
        # Python counts the rows of a front. Only counting steps, or a long solve, needs the token
        # inside the solver, which is then another program.
        is_watched = total is None or _may_be_long(model)
        return function(model.replace(watch=token) if is_watched else model, *args)


def finish_log(verbose: bool, result: Any) -> None:
    """Waits for the log's lines, which a compiled program prints as it runs, and adds the last."""
    if verbose and not is_traced(result._code):
        jax.block_until_ready(result._code)
        jax.effects_barrier()
        print(f"Ended with {result.status.name}.", flush=True)


def _may_be_long(problem: Traced) -> bool:
    data = sum(leaf.size for leaf in jax.tree.leaves((problem.constants, problem.args)))
    large = paths.MATRIX_FREE_SIZE if problem.sparsity is None else _LONG_SPARSE
    return problem.n > large or problem.noisy or data > _LONG_DATA
