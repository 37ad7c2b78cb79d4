"""Moves a bound inwards where a formula is 0/0 on it.

The log-mean temperature difference (a − b) / log(a / b) is such a formula at a = b. It has a limit
there, and a little way inside the bound it is accurate. An ulp inside, where the solver would
evaluate it, a − b is still zero.
"""

import jax
import numpy as np

from .._results.design import flat
from .._runtime.trees import PyTree, frozen, is_traced, shaped
from .kinks.roughness import may_have_poles
from .start import bounds_of, evaluate, inside_bounds
from .traced import Traced

_MOST_VARIABLES = 256  # since each may cost two evaluations
_POWER = 2 / 3  # the inset is eps to this power of the box, which leaves a third of the digits


def with_insets(problem: Traced) -> Traced:
    """The same problem, unless it is NaN on some bound and finite just inside."""
    divides = any(may_have_poles(graph, problem.variables) for graph in problem.graphs)
    if problem.bounds is None or not divides or problem.n > _MOST_VARIABLES:
        return problem
    known = frozen(problem.replace(scale=None, sparsity=None))
    if is_traced(known):
        return problem
    with (
        jax.core.eval_context(),
        jax.debug_nans(False),
        jax.debug_infs(False),
        np.errstate(all="ignore"),
    ):
        insets = [_insets(known, side) for side in (0, 1)]

    def moved(bound: PyTree, inset: np.ndarray) -> PyTree:
        if not inset.any():
            return bound
        return jax.tree.map(lambda old, step: old + step, bound, shaped(inset, problem.x0))

    lower, upper = map(moved, problem.bounds, insets)
    return problem.replace(bounds=(lower, upper))


def _insets(problem: Traced, side: int) -> np.ndarray:
    """How far each lower bound, or each upper, must move."""
    lower, upper = map(flat, bounds_of(problem))
    bound = (lower, upper)[side]
    start = flat(problem.x0).clip(lower, upper)
    size = np.where(np.isfinite(upper - lower), upper - lower, np.abs(start - bound))
    step = (1, -1)[side] * float(np.finfo(start.dtype).eps) ** _POWER * size

    def is_nan(moves: np.ndarray, place: np.ndarray) -> bool:
        x = inside_bounds(problem, shaped(np.where(moves, place, start), problem.x0))
        return any(np.isnan(np.asarray(part)).any() for part in evaluate(problem, x)[0])

    insets = np.zeros_like(start)
    exists = np.isfinite(bound)
    if exists.any() and is_nan(exists, bound):
        for index in np.flatnonzero(exists):
            alone = np.arange(start.size) == index
            if is_nan(alone, bound) and not is_nan(alone, bound + np.where(exists, step, 0)):
                insets[index] = step[index]
    return insets
