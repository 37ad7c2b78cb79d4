"""The Jacobian of the front with respect to the weights, and the maximal-change function."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._numerics.linalg import norm
from .._numerics.precision import precision
from .._numerics.vectors import largest, positive_or
from .._results import Sensitivity, Status
from .._runtime.compile import compiled
from .._runtime.derivatives import gate
from .._runtime.trees import frozen, stack
from .._solver import Minimum, Stock, Task, best_minimum, set_out
from .implicit import shielded
from .smooth import Smooth, active_set, differentiable
from .weighted import from_start, to_solution


def sensitivity_at(problem: Traced, weights: Any, stock: Stock | None) -> Sensitivity:
    return _sensitivity(problem, weights, from_start(*frozen((problem, weights)), stock, True))


@compiled(light=True)
def _sensitivity(problem: Traced, weights: Any, minimum: Minimum) -> Sensitivity:
    report = functools.partial(_report, names=problem.names)
    return shielded(report, minimum.success, flatten(problem), weights, minimum)


def mcf_along(problem: Traced, path: np.ndarray) -> Array:
    """At many weights, eagerly, with the solver that the problem's other calls share."""
    program, minima = flatten(problem), []
    box, start = set_out(program)
    for weights in path:
        minima.append(minimum := best_minimum(program, box, Task(weights, start)).minimum)
        if program.convex and np.asarray(minimum.status) == Status.SUCCESS:
            start = minimum.point
    return _mcf_of(stack(minima))


@compiled()
def _mcf_of(minima: Minimum) -> Array:
    def mcf(minimum: Minimum) -> Array:
        norms = column_norms(minimum.tangent.f)
        return jnp.where(has_finite_mcf(minimum), norms.max() / norms.min(), jnp.inf)

    return jax.vmap(mcf)(minima)


def _report(
    program: Program, weights: Array, minimum: Minimum, names: tuple[str, ...]
) -> Sensitivity:
    smooth = differentiable(active_set(program, weights, minimum.point), minimum)
    solution = to_solution(smooth, minimum, names)
    minimum = minimum._replace(status=solution._code)
    singular = minimum.success & minimum.tangent.jumps.any()
    dx = jnp.where(minimum.success & ~minimum.tangent.jumps, smooth.columns[0], jnp.nan)
    return Sensitivity(
        jacobian=reported_jacobian(smooth, minimum),
        dx=jax.vmap(program.unravel, 1, -1)(dx),
        mcf=reported_mcf(smooth, minimum),
        solution=solution,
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
    norms = column_norms(frozen(minimum.tangent.f))
    # A slope such as cos(π/2) is round-off, and passes every test of its own size.
    vanishes = minimum.tangent.still | (norms <= precision(norms.dtype).flat * norms.max())
    return minimum.success & ~(vanishes | minimum.tangent.jumps).any()


def column_norms(jacobian: Array) -> Array:
    """Up to a common factor, which keeps their squares in range."""
    return norm(jacobian / frozen(positive_or(largest(jacobian), 1)), 0)
