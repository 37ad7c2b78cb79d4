"""From a problem to its knees: which search to run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._model.program import flatten
from .._model.traced import Traced
from .._numerics.precision import precision
from .._pareto.weighted import from_start
from .._results import Knee, Status
from .._runtime.arrays import YES, is_eager, to_host, xp
from .._runtime.compile import stepwise
from .._runtime.control import may_hold, when
from .._runtime.trees import frozen, is_traced, take
from .._solver import ExternalSolver
from .balance import balance
from .bulges import on_bulges
from .candidates import Candidates, breaks_limits
from .default import by_descents
from .follow import Earlier, follow
from .limits import OnLimits, on_limits, solve_within
from .options import Options
from .report import report, report_at

Starts = Array | Earlier | None


class _Found(NamedTuple):
    candidates: Candidates
    ranges: Array  # of the objectives, as far as they were seen
    on_limits: OnLimits | None = None  # stands in for the winner, if that breaks a limit


def best_knee(
    problem: Traced, starts: Starts, floor: Array, options: Options
) -> tuple[Knee, Array]:
    """Also the objectives' ranges, as far as they were seen."""
    found = _search(*frozen((problem, starts, floor)), options)
    return report(problem, floor, found.candidates, found.on_limits, options), found.ranges


def all_knees(
    problem: Traced, starts: Starts, floor: Array, options: Options
) -> tuple[list[Knee], Array]:
    """The winner, even if it has failed, and then the other distinct knees in order."""
    options = options._replace(every_knee=True)
    found = _search(*frozen((problem, starts, floor)), options)
    if is_traced(problem, starts, floor, found):
        raise TypeError("`find_knees` cannot be traced, as its length varies. Use `find_knee`.")
    best, *others = (take(found.candidates, [row]) for row in _distinct(found))
    knees = [report(problem, floor, row, None, options) for row in others]
    return [report(problem, floor, best, found.on_limits, options), *knees], found.ranges


def knee_at_weights(problem: Traced, weights: Any, external: ExternalSolver | None) -> Knee:
    return report_at(problem, weights, from_start(problem, weights, external, True))


@stepwise("options")
def _search(problem: Traced, starts: Starts, floor: Array, options: Options) -> _Found:
    starts, floor = to_host((starts, floor))
    route: Any = balance if len(problem.names) == 2 else by_descents
    route = on_bulges if options.scalarization == "epsilon" else route
    followed = None
    is_needed = YES
    if isinstance(starts, Earlier):
        candidates, is_found = follow(problem, starts, floor, options)
        followed = _Found(candidates, xp.zeros_like(starts.weights))  # which shows no ranges
        starts = None
        is_needed = ~is_found

    def search(problem: Traced, within: Array | None = None) -> _Found:
        def everywhere() -> _Found:
            return _Found(*route(problem, starts, floor, options, within))

        return everywhere() if followed is None else when(is_needed, everywhere, followed)

    if problem.limits is None or not may_hold(is_needed):
        return search(problem)
    return _within_limits(problem, floor, options, search, is_needed)


def _within_limits(
    problem: Traced, floor: Array, options: Options, search: Callable[..., _Found], needed: Array
) -> _Found:
    """An eager call compiles the solver with ceilings only if some limit is in the way."""
    program = flatten(problem)
    best = None
    within = None
    if program.q > 2:
        if is_eager() and not options.every_knee:
            free = to_host(search(problem.replace(limits=None)))
            if free.candidates.minimum.success and not breaks_limits(program, free.candidates):
                return free
        best, within = solve_within(program, floor, needed, options.restarts)
    found = search(problem, within)
    if not may_hold(breaks := breaks_limits(program, found.candidates)):
        return found
    if best is None:
        best, _ = solve_within(program, floor, breaks, options.restarts)
    return found._replace(on_limits=on_limits(program, best, breaks))


def _distinct(found: _Found) -> list[int]:
    """The winner's row, and then those of the knees that differ in their objectives, best first."""
    rows = found.candidates
    tolerance = precision(found.ranges.dtype)
    f = rows.minimum.f
    kept = [int(rows.winner())]
    same = 1e-3 * found.ranges + tolerance.roundoff * np.abs(f[kept[0]])
    rounded = np.round(rows.value / (10 * tolerance.tight))
    is_knee = (rows.status == Status.SUCCESS) & (rows.value < np.inf)
    for row in np.lexsort((f.sum(1), rounded)):
        if is_knee[row] and not (np.abs(f[kept] - f[row]) <= same).all(1).any():
            kept.append(int(row))
    return kept
