"""The local quadratic model of a program, and the scaling that makes its numbers comparable.

No tolerance in the solvers is absolute. Each is measured against the scaling defined here, so the
units of variables, objectives and constraints drop out.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot, value_and_jacobian
from .._numerics.matrices import Dense, Matrix
from .._numerics.precision import precision
from .._numerics.vectors import largest, latin_hypercube, positive_or

_PROBES = 6  # Hessian-vector products that estimate the norms of its rows
_PROBE_ERROR = 1.5  # of such an estimate's logarithm
# `indefiniteness` allows this many times the relative residual, up to this share of the curvature.
_RESIDUAL_FACTOR, _MOST_INDEFINITE = 100, 1e-2


class Model(NamedTuple):
    """The functions and their first two derivatives at one point."""

    rows: Array  # the objectives and the constraints
    gradients: Array  # of the objectives, q × n
    normals: Matrix  # the constraints' Jacobian A, m × n
    gradient: Array  # of the Lagrangian
    hessian: Matrix | None  # of the Lagrangian; None where it is too large to form
    hvp: Callable[[Array], Array]  # v ↦ hessian @ v
    curvature: Array  # the size of the Hessian's diagonal
    gradient_size: Array  # the sum of the magnitudes of the terms that cancel in `gradient`
    noise: Array  # the round-off in `gradient`
    kink_weights: Array | None  # see `Program.weigh`
    objective_size: Array  # the part of `gradient_size` that is not the constraints'

    @property
    def f(self) -> Array:
        return self.rows[: len(self.gradients)]

    @property
    def c(self) -> Array:
        return self.rows[len(self.gradients) :]


def linearize(
    program: Program, weights: Array, x: Array, y: Array, constant: Model | None = None
) -> Model:
    """`constant` is a model of the same quadratic program, whose matrices hold everywhere."""
    coefficients = jnp.concatenate([weights, y])

    def first_order(x: Array) -> tuple[Array, Array]:
        rows, pull = jax.vjp(program, x)
        return rows, pull(coefficients)[0]

    hvp: Callable[[Array], Array]
    normals: Matrix
    hessian: Matrix | None = None
    q, sparsity = program.q, program.sparsity
    if constant is not None:
        rows, gradients = program(x), value_and_jacobian(program.objectives, x)[1]
        normals, hessian = constant.normals, constant.hessian
    elif program.matrix_free:
        rows, gradients = value_and_jacobian(program, x)
        _, hvp = jax.linearize(lambda x: first_order(x)[1], x)
        normals = Dense(gradients[:0])
    elif sparsity is None:
        along = jax.vmap(lambda v: jax.jvp(first_order, (x,), (v,)), out_axes=(None, 1))
        (rows, _), (jacobian, entries) = along(jnp.eye(program.n, dtype=x.dtype))
        gradients, normals, hessian = jacobian[:q], Dense(jacobian[q:]), Dense(entries)
    else:
        rows, normals = constraint_jacobian(program, x)
        gradients = value_and_jacobian(program.objectives, x)[1]
        hessian = sparsity.hessian(jax.linearize(lambda x: first_order(x)[1], x)[1], x.dtype)

    if hessian is None:
        curvature = _row_norms(hvp, x)
        spread = curvature * jnp.abs(x)
    else:
        hvp, curvature = hessian.times, jnp.abs(hessian.diagonal())
        spread = abs(hessian).times(jnp.abs(x))
    gradient, size = dot(weights, gradients), dot(weights, jnp.abs(gradients))
    kink_weights = None
    if program.kinks.size:
        kink_weights = constant.kink_weights if constant else program.weigh(x, coefficients)[1]
        padded = jnp.pad(jnp.abs(cast(Array, kink_weights)), (program.constraints, 0))
        size += abs(normals).scaled(padded).sum(0)
    own = size
    if program.m:
        gradient += normals.transposed_times(y)
        size += abs(normals).transposed_times(jnp.abs(y))
    noise = precision(x.dtype).roundoff * (size + spread)
    return Model(
        rows, gradients, normals, gradient, hessian, hvp, curvature, size, noise, kink_weights, own
    )


def constraint_jacobian(program: Program, x: Array) -> tuple[Array, Matrix]:
    """The objectives and the constraints, and A."""
    q = program.q
    if program.sparsity is None:
        rows, jacobian = value_and_jacobian(program, x)
        return rows, Dense(jacobian[q:])
    rows, push = jax.linearize(program, x)
    pull = jax.vjp(lambda x: program(x)[q:], x)[1]
    return rows, program.sparsity.jacobian(lambda v: push(v)[q:], lambda v: pull(v)[0], x.dtype)


def _row_norms(hvp: Callable[[Array], Array], x: Array) -> Array:
    """Estimates the norms of the Hessian's rows from its products with random signs."""
    signs = latin_hypercube(_PROBES, x.size) > 0.5
    images = jax.lax.map(lambda sign: jnp.abs(hvp(jnp.where(sign, 1, -1).astype(x.dtype))), signs)
    norms = images.mean(0)
    # Differences that may be the estimate's own noise would only slow conjugate gradients.
    logs = jnp.log(positive_or(norms, 1))
    mean = logs.sum() / jnp.maximum((norms > 0).sum(), 1).astype(x.dtype)
    shrunk = logs - jnp.clip(logs - mean, -_PROBE_ERROR, _PROBE_ERROR)
    return jnp.where(norms > 0, jnp.exp(shrunk), 0)


def indefiniteness(model: Model, fixed: Array, magnitude: Array) -> Array:
    """The negative curvature to forgive in each variable, in proportion to the residual.

    Where the minimisers form a curve, as those of (x·y − 1)² do, the Hessian beside it is
    indefinite by that much.
    """
    if model.hessian is None:
        coupled = model.curvature * magnitude
    else:
        coupled = abs(model.hessian).scaled(columns=jnp.where(fixed, 0, magnitude)).sum(1)
    residual = jnp.where(fixed, 0, jnp.abs(model.gradient))
    relative = largest(positive_or(residual / (coupled + model.gradient_size), 0))
    share = jnp.minimum(_RESIDUAL_FACTOR * relative, _MOST_INDEFINITE)
    return share * positive_or(coupled / magnitude, 0)


class Scaling(NamedTuple):
    """A diagonal scaling of the variables, and a scale for the weighted sum."""

    magnitude: Array  # how far each variable may be expected to move
    diagonal: Array  # each variable's curvature, kept positive where it is linear
    newton_step: Array  # how far the terms of its gradient would move it, if they did not cancel
    objective: Array  # the most that one such step changes the weighted sum, here or earlier
    length: Array  # the move in each variable that changes the weighted sum as much
    resolution: Array  # what an error in each variable is compared with


def measure(model: Model, magnitude: Array, earlier_objective: Array | float = 0.0) -> Scaling:
    diagonal = model.curvature + model.gradient_size / magnitude
    step = positive_or(model.gradient_size / diagonal, 0)
    present = largest(positive_or(model.gradient_size * step, 0))
    objective = jnp.maximum(earlier_objective, present)
    # At one objective's own minimum every term vanishes, and only the way there gives a scale.
    root = precision(magnitude.dtype).root
    floor = root * objective

    def distance(change: Array) -> Array:
        return jnp.minimum(positive_or(jnp.sqrt(change) / jnp.sqrt(diagonal), jnp.inf), magnitude)

    resolution = step + jnp.minimum(distance(floor), root**0.5 * magnitude)
    return Scaling(magnitude, diagonal, step, objective, distance(present + floor), resolution)
