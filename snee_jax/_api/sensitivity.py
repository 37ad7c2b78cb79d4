"""How a solution moves with the weights."""

import dataclasses
from typing import Any

from jax import Array

from .._model.problem import Problem, describe, labelled
from .._pareto.jacobian import sensitivity_at
from .._results import Sensitivity
from .arguments import read_solver, read_weights
from .cautions import warn_of_failures
from .running import run


def sensitivity(problem: Problem, weights: Any, *, solver: Any = None) -> Sensitivity:
    """Solves at `weights`, and differentiates the solution with respect to them.

    Without constraints J = −G H⁻¹ Gᵀ, where the rows of G are the objectives' gradients and H is
    the Hessian of the weighted sum. With constraints it comes from the KKT equations.
    """
    result = _eager_or_traced(problem, weights, solver)
    warn_of_failures(problem, result, "The sensitivity")
    return dataclasses.replace(result, solution=labelled(problem, result.solution))


def mcf(problem: Problem, weights: Any, *, solver: Any = None) -> Array:
    """The maximal-change function: J's largest column norm over its smallest.

    It is at least 1, infinite where a column of J vanishes, and NaN if the solve fails. With two
    objectives it is max(λ₁/λ₂, λ₂/λ₁).
    """
    result = _eager_or_traced(problem, weights, solver)
    warn_of_failures(problem, result.solution, "The solve")
    return result.mcf


def _eager_or_traced(problem: Problem, weights: Any, solver: Any) -> Sensitivity:
    _, dtype = describe(problem)
    weights = read_weights(weights, problem.names, dtype)
    return run(sensitivity_at, problem, weights, read_solver(solver))
