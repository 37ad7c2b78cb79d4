"""One point of the front, from limits."""

import numpy as np

from .._model.alignment import by_objective
from .._model.hints import Vector
from .._model.inputs import numeric, objective_index
from .._model.problem import Problem, describe, labelled
from .._pareto.epsilon import epsilon_solution
from .._results import Solution
from .._runtime.trees import is_traced
from .arguments import MOST_STARTS, read_count
from .cautions import warn_of_doubt, warn_of_failures
from .running import run


def solve_epsilon(
    problem: Problem, limits: Vector, *, objective: int | str = 0, starts: int | None = None
) -> Solution:
    """Optimises one objective while each of the others stays at least as good as its limit.

    Args:
        problem: the problem.
        limits: q − 1 values in the user's units, for the other objectives in order. A limit is
            a ceiling on a minimised objective and a floor on a maximised one.
        objective: the name or index of the objective to optimise.
        starts: how many starts in x to try, `x0` among them: one more than the `restarts` of
            `find_knee`, and by default as many as there.

    Returns:
        The best solution found. Its `weights` are the implied ones, and sum to 1.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> print(f"{snee.solve_epsilon(problem, [0.25], objective='cost').x:.2f}")
        1.50
    """
    q, dtype = describe(problem)
    index = objective_index(objective, problem.names, "objective")
    others = problem.names[:index] + problem.names[index + 1 :]
    limits = numeric(by_objective(limits, others, "limits"), "limits", dtype)
    if limits.ndim > 1 or limits.size != q - 1:
        raise ValueError(
            f"`limits` needs {q - 1} values, one for each objective but "
            f"{problem.names[index]!r}, not shape {limits.shape}."
        )
    if not is_traced(limits) and not np.isfinite(limits).all():
        raise ValueError(
            f"`limits` must be finite, not {limits}. Loosen a limit with a large value."
        )
    restarts = None if starts is None else read_count(starts, "starts", most=MOST_STARTS) - 1
    solution, doubt = run(epsilon_solution, problem, limits, index, restarts)
    warn_of_failures(problem, solution, "The solve")
    warn_of_doubt(problem, doubt)
    return labelled(problem, solution)
