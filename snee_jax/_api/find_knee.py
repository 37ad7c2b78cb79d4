"""Finding knees."""

from typing import Any

from .._model.problem import Problem, labelled, traced
from .._results import Knee
from .._search.follow import Earlier
from .._search.knee import all_knees, best_knee
from .._search.options import Options
from .._search.scipy_methods import knee_by_scipy
from .arguments import read_choice, read_options, with_limits
from .assess import judged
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
    limits: Any = None,
) -> Knee:
    """The solution whose weights minimise the maximal-change function.

    The objectives' units decide it: see `normalize`. With two objectives it is x(½, ½).

    Args:
        problem: the problem.
        method: "multistart" is compiled, global, and works under `jit`, `vmap` and `grad`.
            "nelder-mead" and "direct" are the paper's searches, run eagerly by SciPy.
        starts: how many starts to descend from, or one weight vector, or rows of them. An
            earlier `Knee` makes the search local: it stays on that knee as the data drifts.
        min_weight: the least weight of any objective, from 0 to 1/q.
        scalarization: "epsilon" also searches the bulges that no weighted sum reaches.
        solver: as for `solve`.
        restarts: how many starts in x to try besides `x0`. By default 24 for a problem that may
            not be convex, up to 128 while they disagree, and none past 64 variables. With 0, the
            search stays on the branch of minima that `x0` leads to.
        progress: count the solver's steps on standard error. None does so only on a terminal,
            when a large problem has run for two seconds.
        limits: a dict from objectives' names or indices to the worst value to accept, in the
            user's units. The knee is then the least MCF among the points that meet them.
    """
    method = read_choice(method, METHODS, "method")
    options, given, floor = read_options(
        problem, starts, min_weight, scalarization, solver, restarts
    )
    model = with_limits(traced(problem), problem, limits)
    if method == "multistart":
        knee, ranges = run(best_knee, model, given, floor, options, progress=progress)
    else:
        _check_for_scipy(method, given, options, model.limits is not None)
        knee, ranges = knee_by_scipy(model, method, given, floor, options)
    warn_about_knee(problem, knee, model)
    warn_of_units(problem, ranges)
    return judged(problem, labelled(problem, knee))


def find_knees(
    problem: Problem,
    *,
    starts: Any = None,
    min_weight: Any = 0.0,
    scalarization: str = "weighted",
    solver: Any = None,
    method: str = "multistart",
    restarts: int | None = None,
    limits: Any = None,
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
    model = with_limits(traced(problem), problem, limits)
    knees, ranges = run(all_knees, model, given, floor, options)
    warn_of_units(problem, ranges)
    warn_about_knee(problem, knees[0], model)
    return [judged(problem, labelled(problem, knee)) for knee in knees if knee.success]


def _check_for_scipy(method: str, given: Any, options: Options, limited: bool) -> None:
    if isinstance(given, Earlier):
        raise ValueError(f"method={method!r} cannot start from a `Knee`. Pass its `weights`.")
    if limited:
        raise ValueError(f"method={method!r} takes no `limits`. Use 'multistart'.")
    if options.scalarization != "weighted":
        raise ValueError(
            f"method={method!r} searches over weights. Use 'multistart' for 'epsilon'."
        )
    if method == "direct" and (given is not None or options.width):
        raise ValueError("method='direct' takes no `starts`: it divides the whole cube.")
