"""Finding knees."""

from typing import Any

from jax.typing import ArrayLike

from .._model.hints import Levels, Solver, Vectors
from .._model.problem import Problem, labelled, traced
from .._model.traced import Traced
from .._pareto.standing import Extremes, failed_by, within_regret
from .._results import Knee
from .._search.follow import Earlier
from .._search.knee import all_knees, best_knee
from .._search.options import Options
from .._search.scipy_methods import knee_by_scipy
from .arguments import read_choice, read_max_regret, read_options, with_limits
from .cautions import warn_about_knee, warn_of_units
from .extremes import judged, required_extremes
from .running import finish_log, run

METHODS = ("multistart", "nelder-mead", "direct")


def find_knee(
    problem: Problem,
    *,
    method: str = "multistart",
    starts: int | Vectors | Knee | None = None,
    min_weight: ArrayLike = 0.0,
    scalarization: str = "weighted",
    solver: Solver | None = None,
    restarts: int | None = None,
    progress: bool | None = None,
    limits: Levels | None = None,
    max_regret: ArrayLike | None = None,
    verbose: bool = False,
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
        max_regret: a limit on every objective, at best + max_regret × (worst − best). It
            combines with `limits`.
        verbose: print a line for each iteration: of the solver with two objectives, and of the
            search with more.

    Returns:
        The `Knee`. After a numerical failure its `success` is false, and an eager call warns.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> print(f"{snee.find_knee(problem).x:.2f}")
        1.00
        >>> print(f"{snee.find_knee(problem, limits={'cost': 0.25}).x:.2f}")
        0.50
    """
    method = read_choice(method, METHODS, "method")
    options, given, floor = read_options(
        problem, starts, min_weight, scalarization, solver, restarts
    )
    model = with_limits(traced(problem), problem, limits)
    if method != "multistart":
        _check_for_scipy(method, given, options, model.limits is not None or max_regret is not None)
    model, known = _with_max_regret(model, problem, max_regret, options)
    if verbose:  # The search over three or more weights makes thousands of solves.
        model = model.replace(verbose=len(problem.names) == 2)
        options = options._replace(verbose=True)
    if method == "multistart":
        knee, ranges = run(best_knee, model, given, floor, options, progress=progress)
    else:
        knee, ranges = knee_by_scipy(model, method, given, floor, options)
    if known is not None:
        knee = failed_by(knee, known.status)
    knee = labelled(problem, knee)  # while the programs still run: what follows waits for them
    finish_log(verbose, knee)
    warn_about_knee(problem, knee, limits, max_regret)
    warn_of_units(problem, ranges)
    return judged(problem, knee, known)


def find_knees(
    problem: Problem,
    *,
    starts: int | Vectors | Knee | None = None,
    min_weight: ArrayLike = 0.0,
    scalarization: str = "weighted",
    solver: Solver | None = None,
    method: str = "multistart",
    restarts: int | None = None,
    limits: Levels | None = None,
    max_regret: ArrayLike | None = None,
) -> list[Knee]:
    """The distinct local knees, best first.

    Knees are told apart by their objective values. Their number depends on the data, so this call
    cannot be traced.

    Args:
        problem: the problem.
        starts, min_weight, scalarization, solver, restarts, limits, max_regret: as for `find_knee`.
        method: only "multistart", since the others follow one path.

    Returns:
        The knees. The list is empty, with a warning, if the search fails.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> [f"{knee.x:.2f}" for knee in snee.find_knees(problem)]
        ['1.00']
    """
    if read_choice(method, METHODS, "method") != "multistart":
        raise ValueError("`find_knees` needs method='multistart': the others follow one path.")
    options, given, floor = read_options(
        problem, starts, min_weight, scalarization, solver, restarts
    )
    model = with_limits(traced(problem), problem, limits)
    model, known = _with_max_regret(model, problem, max_regret, options)
    knees, ranges = run(all_knees, model, given, floor, options)
    if known is not None:
        knees = [failed_by(knee, known.status) for knee in knees]
    warn_of_units(problem, ranges)
    warn_about_knee(problem, knees[0], limits, max_regret)
    return [judged(problem, labelled(problem, knee), known) for knee in knees if knee.success]


def _with_max_regret(
    model: Traced, problem: Problem, max_regret: Any, options: Options
) -> tuple[Traced, Extremes | None]:
    """Also the extremes on which its new limits rest."""
    if (max_regret := read_max_regret(problem, max_regret)) is None:
        return model, None
    known = required_extremes(problem, options.restarts, "max_regret", "Use `limits` instead.")
    return within_regret(model, known, max_regret), known


def _check_for_scipy(method: str, given: Any, options: Options, limited: bool) -> None:
    if isinstance(given, Earlier):
        raise ValueError(f"method={method!r} cannot start from a `Knee`. Pass its `weights`.")
    if limited:
        raise ValueError(f"method={method!r} takes no `limits` or `max_regret`. Use 'multistart'.")
    if options.scalarization != "weighted":
        raise ValueError(
            f"method={method!r} searches over weights. Use 'multistart' for 'epsilon'."
        )
    if method == "direct" and (given is not None or options.width):
        raise ValueError("method='direct' takes no `starts`: it divides the whole cube.")
