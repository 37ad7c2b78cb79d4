"""From a problem to its knees: which search to run."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.traced import Traced
from .._numerics.precision import precision
from .._pareto.weighted import from_start
from .._results import Knee
from .._runtime.compile import is_eager, stepwise
from .._runtime.control import when
from .._runtime.trees import frozen
from .._solver import Best, Stock
from .balance import balance
from .bulges import on_bulges
from .candidates import Candidates
from .follow import Earlier, follow
from .limits import solve_within
from .multistart import multistart
from .options import Options
from .report import report_all, report_at, report_best

Starts = Array | Earlier | None


def best_knee(
    problem: Traced, starts: Starts, floor: Array, options: Options
) -> tuple[Knee, Array]:
    """Also the objectives' ranges, as far as they were seen."""
    found, within, ranges = _search(*frozen((problem, starts, floor)), options)
    return report_best(problem, floor, found, within, options), ranges


def all_knees(problem: Traced, starts: Starts, floor: Array, options: Options) -> tuple[Any, ...]:
    options = options._replace(every_knee=True)
    found, within, ranges = _search(*frozen((problem, starts, floor)), options)
    knees, best = report_all(problem, floor, found, within, options)
    return knees, found.value, best, ranges


def knee_at_weights(problem: Traced, weights: Any, stock: Stock | None) -> Knee:
    return report_at(problem, weights, from_start(problem, weights, stock, True))


@stepwise("options")
def _search(
    problem: Traced, starts: Starts, floor: Array, options: Options
) -> tuple[Candidates, Best | None, Array]:
    """Also the least sum at equal weights under any limits, and the objectives' ranges."""
    q, followed, within = len(problem.names), None, None
    is_found: Any = np.False_
    if isinstance(starts, Earlier):
        (followed, is_found), starts = follow(problem, starts, floor, options), None
    if problem.limited and q > 2:
        within = solve_within(problem, floor, is_found, options.restarts)

    def everywhere() -> tuple[Candidates, Array]:
        route: Any = balance if q == 2 else multistart
        route = on_bulges if options.scalarization == "epsilon" else route
        return route(problem, starts, floor, options, within and within.seeds)

    if followed is None:
        found, ranges = everywhere()
    else:
        found, ranges = _unless(is_found, followed, everywhere, problem.kind.is_convex)
    if problem.limited and q == 2:
        xp = np if is_eager() else jnp
        within = solve_within(problem, floor, xp.isfinite(found.value).any(), options.restarts)
    return found, within and within.level, ranges


def _unless(
    is_found: Any, followed: Candidates, search: Callable[[], Any], is_convex: bool
) -> tuple[Candidates, Array]:
    """The followed knee if it was found, which shows no ranges, and otherwise the search's."""
    no_ranges: Any = np.zeros(followed.weights.shape[1], followed.weights.dtype)
    if is_eager():
        return (followed, no_ranges) if is_found else search()

    def alike(found: Candidates, ranges: Array) -> tuple[Candidates, Array]:
        """Both branches need the same structure. A knee without a rival can stand as its own."""
        if found.lanes is not None and found.rivals is None and not is_convex:
            found = found._replace(rivals=found.minimum.point)
        return found, jnp.asarray(ranges)

    return when(~is_found, lambda: alike(*search()), alike(followed, no_ranges))


def distinct(knees: Knee, value: np.ndarray, best: int, ranges: np.ndarray) -> list[int]:
    """The rows of `all_knees` that differ in their objectives, best first."""
    tolerance = precision(value.dtype)
    f = knees.f / knees.scale
    same = 1e-3 * ranges + tolerance.roundoff * np.abs(f[best])
    level = np.round(value / (10 * tolerance.tight))
    kept: list[int] = []
    for row in [best, *np.lexsort((knees._history.f[:, -1].sum(1), level))]:
        is_knee = knees.success[row] and value[row] < np.inf
        if is_knee and not (np.abs(f[kept] - f[row]) <= same).all(1).any():
            kept.append(row)
    return kept
