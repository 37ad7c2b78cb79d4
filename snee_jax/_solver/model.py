"""The functions and their first two derivatives at one point: a local quadratic model."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot, value_and_jacobian
from .._numerics.matrices import Dense, Matrix
from .._numerics.precision import precision
from .._numerics.vectors import largest, latin_hypercube, positive_or
from .._runtime.control import loop, varies_like

_SEPARATE_HESSIANS = 128  # variables: past this, q Hessians cost too much in a single solve
_PROBES = 6  # Hessian-vector products that estimate the norms of its rows
_PROBE_ERROR = 1.5  # of such an estimate's logarithm
# Row norms this many times apart are equilibrated, until they are within the second factor.
_UNEVEN = 1e4
_EVEN = 100
_MAX_EQUILIBRATIONS = 6


class _Equilibration(NamedTuple):
    running: Array
    rounds: Array
    units: Array
    norms: Array  # of the rows, in those units


class Model(NamedTuple):
    """Of the Lagrangian L(x, y) = weights · f(x) + y · c(x).

    Attributes:
        rows: the objectives f, and then the constraints c.
        gradients: of the objectives, q × n.
        jacobian: of the constraints, m × n. The formulas call it A.
        gradient: ∇L.
        hessian: ∇²L, or None where it is too large to form.
        hvp: v ↦ ∇²L v.
        curvature: the magnitudes of the Hessian's diagonal.
        gradient_size: the sum of the magnitudes of the terms that cancel in `gradient`.
        objective_size: the part of that sum which comes from the objectives.
        noise: the round-off in `gradient`.
        kink_weights: see `Program.weigh`.
    """

    rows: Array
    gradients: Array
    jacobian: Matrix
    gradient: Array
    hessian: Matrix | None
    hvp: Callable[[Array], Array]
    curvature: Array
    gradient_size: Array
    objective_size: Array
    noise: Array
    kink_weights: Array | None

    @property
    def f(self) -> Array:
        return self.rows[: len(self.gradients)]

    @property
    def c(self) -> Array:
        return self.rows[len(self.gradients) :]


def linearize(
    program: Program, weights: Array, x: Array, y: Array, constant: Model | None = None
) -> Model:
    """The model at (x, y).

    `constant` is another model of the same quadratic program, whose matrices hold everywhere.
    """
    coefficients = jnp.concatenate([weights, y])
    if constant is None:
        rows, gradients, jacobian, hessian = _derivatives(program, coefficients, x)
    else:
        rows = program(x)
        _, gradients = value_and_jacobian(program.objectives, x)
        jacobian = constant.jacobian
        hessian = cast(Matrix, constant.hessian)

    # `spread` is |∇²L| |x|: what the round-off in x does to the gradient.
    if isinstance(hessian, Matrix):
        curvature = jnp.abs(hessian.diagonal())
        spread = abs(hessian).times(jnp.abs(x))
    else:
        curvature = _row_norms(hessian, x)
        spread = curvature * jnp.abs(x)

    gradient = dot(weights, gradients)
    objective_size = dot(weights, jnp.abs(gradients))
    kink_weights = None
    if program.kinks.size:
        kink_weights = constant.kink_weights if constant else program.weigh(x, coefficients)[1]
        by_row = jnp.pad(jnp.abs(cast(Array, kink_weights)), (program.constraints, 0))
        objective_size += abs(jacobian).scaled(by_row).sum(0)
    gradient_size = objective_size
    if program.m:
        gradient += jacobian.transposed_times(y)
        gradient_size += abs(jacobian).transposed_times(jnp.abs(y))

    return Model(
        rows=rows,
        gradients=gradients,
        jacobian=jacobian,
        gradient=gradient,
        hessian=hessian if isinstance(hessian, Matrix) else None,
        # H is symmetric, and under `vmap` XLA multiplies by it faster from the left.
        hvp=hessian.transposed_times if isinstance(hessian, Matrix) else hessian,
        curvature=curvature,
        gradient_size=gradient_size,
        objective_size=objective_size,
        noise=precision(x.dtype).roundoff * (gradient_size + spread),
        kink_weights=kink_weights,
    )


def constraint_jacobian(program: Program, x: Array) -> tuple[Array, Matrix]:
    """The program's rows at x, and A."""
    q = program.q
    if program.sparsity is None:
        rows, jacobian = value_and_jacobian(program, x)
        return rows, Dense(jacobian[q:])
    rows, push = jax.linearize(program, x)
    _, pull = jax.vjp(lambda x: program(x)[q:], x)
    return rows, program.sparsity.jacobian(lambda v: push(v)[q:], lambda v: pull(v)[0], x.dtype)


def _derivatives(
    program: Program, coefficients: Array, x: Array
) -> tuple[Array, Array, Matrix, Matrix | Callable[[Array], Array]]:
    """The rows, the objectives' gradients, A, and the Hessian of coefficients · rows.

    On the matrix-free path the Hessian is a function that multiplies by it.
    """

    def rows_and_gradient(x: Array) -> tuple[Array, Array]:
        rows, pull = jax.vjp(program, x)
        return rows, pull(coefficients)[0]

    if program.dense:
        along = jax.vmap(lambda v: jax.jvp(rows_and_gradient, (x,), (v,)), out_axes=(None, 0))
        (rows, _), (slopes, hessian) = along(jnp.eye(program.n, dtype=x.dtype))
        if program.quadratic and program.n <= _SEPARATE_HESSIANS:
            hessian = _weighted_hessians(program, coefficients[: program.q])
        return rows, slopes.T[: program.q], Dense(slopes.T[program.q :]), Dense(hessian)

    _, hvp = jax.linearize(lambda x: rows_and_gradient(x)[1], x)
    if program.sparsity is None or program.matrix_free:
        rows, gradients = value_and_jacobian(program, x)
        return rows, gradients, Dense(gradients[:0]), hvp

    rows, jacobian = constraint_jacobian(program, x)
    _, gradients = value_and_jacobian(program.objectives, x)
    return rows, gradients, jacobian, program.sparsity.hessian(hvp, x.dtype)


def _weighted_hessians(program: Program, weights: Array) -> Array:
    """The Hessian of a quadratic program, as a sum over its objectives.

    Their own Hessians depend neither on x nor on the weights or the units. So `vmap` computes
    them once for a whole batch, unless their data differs between its rows.
    """
    unscaled = program.with_units(jnp.ones(program.q, program.dtype))
    hessians = jax.hessian(unscaled.objectives)(program.x0)
    total = dot(weights / program.units, hessians.reshape(program.q, -1))
    return total.reshape(program.n, program.n)


def _row_norms(hvp: Callable[[Array], Array], x: Array) -> Array:
    """Estimates the norms of the Hessian's rows from its products with random signs.

    If those norms lie decades apart, the variables' units do, and the large entries swamp every
    row that they reach. The estimate is then repeated in units that even the rows out, which is
    Ruiz's equilibration (2001) without a matrix (Bradley and Murray 2011).
    """
    signs = np.where(latin_hypercube(_PROBES, x.size) > 0.5, 1, -1).astype(x.dtype)

    def estimate(last: _Equilibration) -> _Equilibration:
        units = last.units / jnp.sqrt(positive_or(last.norms, 1))
        norms = jax.lax.map(lambda sign: jnp.abs(units * hvp(units * sign)), signs).mean(0)
        spread = largest(norms) / jnp.min(norms, where=norms > 0, initial=jnp.inf)
        allowed = jnp.where(last.rounds == 0, _UNEVEN, _EVEN)
        running = (spread > allowed) & (last.rounds < _MAX_EQUILIBRATIONS)
        return _Equilibration(running, last.rounds + 1, units, norms)

    first = _Equilibration(jnp.array(True), jnp.array(0), jnp.ones_like(x), jnp.ones_like(x))
    _, _, units, norms = loop(lambda last: last.running, estimate, first, varies_like(x))

    # Differences that may be the estimate's own noise would only slow conjugate gradients.
    logs = jnp.log(positive_or(norms, 1))
    mean = logs.sum() / jnp.maximum((norms > 0).sum(), 1).astype(x.dtype)
    shrunk = logs - jnp.clip(logs - mean, -_PROBE_ERROR, _PROBE_ERROR)
    return jnp.where(norms > 0, jnp.exp(shrunk) / units**2, 0)
