"""The Jacobian of the front with respect to the weights, and the MCF as they are reported."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._results import Sensitivity, Status
from .._runtime.arrays import xp
from .._runtime.compile import compiled, stepwise
from .._runtime.derivatives import gate
from .._runtime.trees import frozen
from .._solver import BatchSolver, ExternalSolver, Minimum
from .implicit import shielded
from .mcf import column_norms, has_finite_mcf, log_mcf
from .smooth import Smooth, active_set, differentiable
from .weighted import from_start, to_solution


def sensitivity_at(problem: Traced, weights: Any, external: ExternalSolver | None) -> Sensitivity:
    return _sensitivity(problem, weights, from_start(*frozen((problem, weights)), external, True))


@compiled(light=True)
def _sensitivity(problem: Traced, weights: Any, minimum: Minimum) -> Sensitivity:
    report = functools.partial(_report, names=problem.names)
    return shielded(report, minimum.success, flatten(problem), weights, minimum)


@stepwise()
def mcf_along(problem: Traced, path: Any) -> Array:
    """The MCF at each row of weights. Unless proved convex, each solve starts from `x0`."""
    solver = BatchSolver.of(flatten(problem), many=True)
    return xp.exp(log_mcf(solver.solve(solver.tasks(path, is_chained=solver.program.proved))))


def _report(
    program: Program, weights: Array, minimum: Minimum, names: tuple[str, ...]
) -> Sensitivity:
    smooth = differentiable(active_set(program, weights, minimum.point), minimum)
    solution = to_solution(smooth, minimum, names)
    minimum = minimum._replace(status=solution._code)
    singular = minimum.success & minimum.tangent.is_unbounded.any()
    dx = jnp.where(minimum.success & ~minimum.tangent.is_unbounded, smooth.columns[0], jnp.nan)
    return Sensitivity(
        jacobian=reported_jacobian(smooth, minimum),
        dx=jax.vmap(program.unravel, 1, -1)(dx),
        mcf=reported_mcf(smooth, minimum),
        solution=solution,
        success=minimum.success & ~singular,
        _code=jnp.where(singular, Status.SINGULAR, minimum.status).astype(jnp.int32),
    )


def reported_jacobian(smooth: Smooth, minimum: Minimum) -> Array:
    is_unbounded = minimum.tangent.is_unbounded
    return jnp.where(
        minimum.success & ~(is_unbounded & is_unbounded[:, None]), smooth.jacobian(), jnp.nan
    )


def reported_mcf(smooth: Smooth, minimum: Minimum) -> Array:
    weights = smooth.problem.weights
    if weights.size == 2:
        finite = (weights > 0).all()
        sizes = weights
    else:
        finite = has_finite_mcf(minimum)
        sizes = column_norms(gate(smooth.jacobian(), finite))
    sizes = jnp.where(finite, sizes, 1)
    return jnp.where(
        minimum.success, jnp.where(finite, sizes.max() / sizes.min(), jnp.inf), jnp.nan
    )
