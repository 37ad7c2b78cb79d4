"""How a solution moves with the weights."""

import dataclasses
from typing import Any

from jax import Array

from .._model.hints import Solver, Vector
from .._model.problem import Problem, describe, labelled
from .._pareto.jacobian import sensitivity_at
from .._results import Sensitivity
from .arguments import read_solver, read_weights
from .cautions import warn_of_failures
from .running import run


def sensitivity(problem: Problem, weights: Vector, *, solver: Solver | None = None) -> Sensitivity:
    """Solves at `weights`, and differentiates the solution with respect to them.

    Without constraints J = −G H⁻¹ Gᵀ, where the rows of G are the objectives' gradients and H is
    the Hessian of the weighted sum. With constraints it comes from the KKT equations.

    Args:
        problem: the problem.
        weights, solver: as for `solve`.

    Returns:
        A `Sensitivity`, with J, the derivative of x, the MCF and the solution.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> print(*(f"{slope:.2f}" for slope in snee.sensitivity(problem, [0.5, 0.5]).dx))
        -1.00 1.00
    """
    result = _at_weights(problem, weights, solver)
    warn_of_failures(problem, result, "The sensitivity")
    return dataclasses.replace(result, solution=labelled(problem, result.solution))


def mcf(problem: Problem, weights: Vector, *, solver: Solver | None = None) -> Array:
    """The maximal-change function: J's largest column norm over its smallest.

    With two objectives it is max(λ₁/λ₂, λ₂/λ₁).

    Args:
        problem: the problem.
        weights, solver: as for `solve`.

    Returns:
        A scalar of at least 1: infinite where a column of J vanishes, and NaN if the solve fails.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> print(f"{snee.mcf(problem, [0.75, 0.25]):.2f}")
        3.00
    """
    result = _at_weights(problem, weights, solver)
    warn_of_failures(problem, result.solution, "The solve")
    return result.mcf


def _at_weights(problem: Problem, weights: Any, solver: Any) -> Sensitivity:
    _, dtype = describe(problem)
    weights = read_weights(weights, problem.names, dtype)
    return run(sensitivity_at, problem, weights, read_solver(solver))
