"""Finding knees."""

from typing import Any

import jax
import numpy as np

from .._model.problem import Problem, traced
from .._numerics.arrays import is_traced, take
from .._results import Knee
from .._search.knee import all_knees, best_knee, distinct
from .._search.options import Options
from .._search.scipy_methods import knee_by_scipy
from .arguments import read_choice, read_options
from .cautions import warn_about_knee, warn_of_units
from .running import run

METHODS = ("multistart", "nelder-mead", "direct")


def find_knee(
    problem: Problem,
    *,
    method: str = "multistart",
    starts: Any = None,
    min_weight: Any = 0.0,
    scalarization: str = "weighted",
    solver: Any = None,
    restarts: int | None = None,
    progress: bool | None = None,
) -> Knee:
    """The solution whose weights minimise the maximal-change function.

    The objectives' units decide it: see `normalize`. With two objectives it is x(½, ½).

    Args:
        problem: the problem.
        method: "multistart" is compiled, global, and works under `jit`, `vmap` and `grad`.
            "nelder-mead" and "direct" are the paper's searches, run eagerly by SciPy.
        starts: how many starts to descend from, or one weight vector, or rows of them.
        min_weight: the least weight of any objective, from 0 to 1/q.
        scalarization: "epsilon" also searches the bulges that no weighted sum reaches.
        solver: as for `solve`.
        restarts: how many starts in x to try besides `x0`. By default 24 for a problem that is not
            convex, a few for one that looks so, and none past 64 variables. With 0, the search
            stays on the branch of minima that `x0` leads to.
        progress: count the solver's steps on standard error. None does so only on a terminal,
            when a large problem has run for two seconds.
    """
    method = read_choice(method, METHODS, "method")
    options, given, floor = read_options(
        problem, starts, min_weight, scalarization, solver, restarts
    )
    if method == "multistart":
        knee, ranges = run(best_knee, problem, given, floor, options, progress=progress)
    else:
        _check_for_scipy(method, given, options)
        knee, ranges = knee_by_scipy(traced(problem), method, given, floor, options)
    warn_about_knee(problem, knee)
    warn_of_units(problem, ranges)
    return knee


def find_knees(
    problem: Problem,
    *,
    starts: Any = None,
    min_weight: Any = 0.0,
    scalarization: str = "weighted",
    solver: Any = None,
    method: str = "multistart",
    restarts: int | None = None,
) -> list[Knee]:
    """The distinct local knees, best first. The arguments are those of `find_knee`.

    Knees are told apart by their objective values. The list is empty, with a warning, if the
    search fails. Its length depends on the data, so this call cannot be traced.
    """
    if read_choice(method, METHODS, "method") != "multistart":
        raise ValueError("`find_knees` needs method='multistart': the others follow one path.")
    options, given, floor = read_options(
        problem, starts, min_weight, scalarization, solver, restarts
    )
    found = run(all_knees, problem, given, floor, options)
    if is_traced(found):
        raise TypeError("`find_knees` cannot be traced, as its length varies. Use `find_knee`.")
    knees, value, best, ranges = jax.device_get(found)
    warn_of_units(problem, ranges)
    if not (knees.success & (value < np.inf)).any():
        knee = take(knees, best)
        warn_about_knee(problem, knee)
        return [jax.device_put(knee)] if knee.success else []

    warn_about_knee(problem, take(knees, best))
    return [jax.device_put(take(knees, row)) for row in distinct(knees, value, best, ranges)]


def _check_for_scipy(method: str, given: Any, options: Options) -> None:
    if options.scalarization != "weighted":
        raise ValueError(
            f"method={method!r} searches over weights. Use 'multistart' for 'epsilon'."
        )
    if method == "direct" and (given is not None or options.width):
        raise ValueError("method='direct' takes no `starts`: it divides the whole cube.")
