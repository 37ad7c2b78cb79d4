"""The Jacobian of the front with respect to the weights, and the maximal-change function."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from . import _inputs
from ._arrays import largest, positive_or
from ._compile import compiled
from ._implicit import Smooth, differentiable, frozen, gate, shielded
from ._linalg import norm
from ._problem import Problem, describe
from ._program import Program, flatten
from ._results import Sensitivity, warn_of_failures
from ._solve import from_start, read_solver, to_solution
from ._solver import Minimum, Stock
from ._status import Status


def sensitivity(problem: Problem, weights: Any, *, solver: Any = None) -> Sensitivity:
    """Solves at `weights`, and differentiates the solution with respect to them.

    Without constraints J = −G H⁻¹ Gᵀ, where the rows of G are the objectives' gradients and H is
    the Hessian of the weighted sum. With constraints it comes from the KKT equations.
    """
    result = _eager_or_traced(problem, weights, solver)
    warn_of_failures(result, "The sensitivity")
    return result


def mcf(problem: Problem, weights: Any, *, solver: Any = None) -> Array:
    """The maximal-change function: J's largest column norm over its smallest.

    It is at least 1, infinite where a column of J vanishes, and NaN if the solve fails. With two
    objectives it is max(λ₁/λ₂, λ₂/λ₁).
    """
    result = _eager_or_traced(problem, weights, solver)
    warn_of_failures(result.solution, "The solve")
    return result.mcf


def _eager_or_traced(problem: Problem, weights: Any, solver: Any) -> Sensitivity:
    weights = _inputs.read_weights(weights, *describe(problem))
    return compiled_sensitivity(problem, weights, read_solver(solver))


@compiled("stock")
def compiled_sensitivity(problem: Problem, weights: Array, stock: Stock | None) -> Sensitivity:
    program = flatten(problem)
    minimum = from_start(program, weights, stock)
    report = functools.partial(_report, names=problem.names)
    return shielded(report, minimum.success, program, weights, minimum)


def _report(
    program: Program, weights: Array, minimum: Minimum, names: tuple[str, ...]
) -> Sensitivity:
    smooth = differentiable(program, weights, minimum)
    singular = minimum.success & minimum.tangent.jumps.any()
    dx = jnp.where(minimum.success & ~minimum.tangent.jumps, smooth.columns[0], jnp.nan)
    return Sensitivity(
        jacobian=reported_jacobian(smooth, minimum),
        dx=jax.vmap(program.unravel, 1, -1)(dx),
        mcf=reported_mcf(smooth, minimum),
        solution=to_solution(smooth, minimum, names),
        success=minimum.success & ~singular,
        _code=jnp.where(singular, Status.SINGULAR, minimum.status).astype(jnp.int32),
    )


def reported_jacobian(smooth: Smooth, minimum: Minimum) -> Array:
    jumps = minimum.tangent.jumps
    return jnp.where(minimum.success & ~(jumps & jumps[:, None]), smooth.jacobian(), jnp.nan)


def reported_mcf(smooth: Smooth, minimum: Minimum) -> Array:
    weights = smooth.problem.weights
    if weights.size == 2:
        finite, sizes = (weights > 0).all(), weights
    else:
        finite = has_finite_mcf(minimum)
        sizes = column_norms(gate(smooth.jacobian(), finite))
    sizes = jnp.where(finite, sizes, 1)
    return jnp.where(
        minimum.success, jnp.where(finite, sizes.max() / sizes.min(), jnp.inf), jnp.nan
    )


def has_finite_mcf(minimum: Minimum) -> Array:
    return minimum.success & ~(minimum.tangent.still | minimum.tangent.jumps).any()


def column_norms(jacobian: Array) -> Array:
    """Up to a common factor, which keeps their squares in range."""
    return norm(jacobian / frozen(positive_or(largest(jacobian), 1)), 0)
