"""One point of the front, from weights."""

from .._model.hints import Solver, Vector
from .._model.problem import Problem, describe, labelled, traced
from .._pareto.weighted import solution_at
from .._results import Solution
from .arguments import read_solver, read_weights
from .cautions import warn_of_failures
from .running import finish_log, run


def solve(
    problem: Problem, weights: Vector, *, solver: Solver | None = None, verbose: bool = False
) -> Solution:
    """Minimises the weighted sum of the scaled objectives, locally, from `problem.x0`.

    Args:
        problem: the problem.
        weights: q non-negative numbers. They need not sum to 1.
        solver: a jaxopt solver (class, instance or factory) or an optax optimiser, to run in
            place of the built-in method. Newton's method then finishes and checks its answer.
        verbose: print a line for each iteration.

    Returns:
        The `Solution`. After a numerical failure its `success` is false, and an eager call warns.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> print(f"{snee.solve(problem, [3, 1]).x:.2f}")
        0.50
    """
    _, dtype = describe(problem)
    weights = read_weights(weights, problem.names, dtype)
    model = traced(problem).replace(verbose=bool(verbose))
    solution = run(solution_at, model, weights, read_solver(solver))
    finish_log(verbose, solution)
    warn_of_failures(problem, solution, "The solve")
    return labelled(problem, solution)
