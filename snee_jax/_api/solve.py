"""One point of the front, from weights."""

from typing import Any

from .._model.problem import Problem, describe, labelled
from .._pareto.weighted import solution_at
from .._results import Solution
from .arguments import read_solver, read_weights
from .cautions import warn_of_failures
from .running import run


def solve(problem: Problem, weights: Any, *, solver: Any = None) -> Solution:
    """Minimises the weighted sum of the scaled objectives, locally, from `problem.x0`.

    Args:
        problem: the problem.
        weights: q non-negative numbers. They need not sum to 1.
        solver: a jaxopt solver (class, instance or factory) or an optax optimiser, to run in
            place of the built-in method. Newton's method then finishes and checks its answer.
    """
    _, dtype = describe(problem)
    weights = read_weights(weights, problem.names, dtype)
    solution = run(solution_at, problem, weights, read_solver(solver))
    warn_of_failures(problem, solution, "The solve")
    return labelled(problem, solution)
