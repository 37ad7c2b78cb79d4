"""The test of the first-order conditions, which reads the error from the Newton step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import largest, positive_or
from .point import Point
from .quadratic import Model, Scaling

STALL = 0.9  # a step that shrinks less than this has stopped converging
_RESIDUAL_MARGIN = 10  # times the loosest tolerance: the most residual that a short step excuses
_NOISE = 1e-3  # the most relative error that we accept from a function's own iterations
ROUGH_GAIN = 1e-10  # a network's plateaus gain more than this, so it tells them from minima


class Iterate(NamedTuple):
    """What is known at a point."""

    point: Point
    model: Model
    scaling: Scaling
    x_margin: Array  # a change in x that is too small to matter
    c_margin: Array  # likewise in each constraint
    shift: Array  # added to the Hessian's diagonal


class Step(NamedTuple):
    x: Array
    y: Array
    z: Array  # the bounds' multipliers after it: negative on a lower bound, positive on an upper


def accuracy(
    here: Iterate, step: Step, last_error: Array, noisy: bool, rough: Array | bool
) -> tuple[Array, Array]:
    """The relative error that the step shows, and whether the first-order conditions hold."""
    point, model, scaling, fixed = here.point, here.model, here.scaling, here.point.fixed
    tolerance, slopes = precision(step.x.dtype), abs(model.normals)
    x_noise = tolerance.roundoff * jnp.abs(point.x)
    loose: Any = max(tolerance.loose, _NOISE if noisy else 0)

    moves = jnp.where(jnp.abs(step.x) <= x_noise, 0, step.x / scaling.resolution)
    error = jnp.maximum(largest(moves), tolerance.tight * _violation(here, model.c))
    feasible = _violation(here, model.c) <= 1

    residual = jnp.where(fixed, 0, jnp.abs(model.gradient + model.normals.transposed_times(step.y)))
    # Through the multipliers, one variable's round-off reaches all that share a constraint.
    links = slopes.scaled(point.active, jnp.where(fixed, 0, scaling.length))
    y_noise = links.times(model.noise * scaling.length) / links.row_squares()
    noise = model.noise + slopes.transposed_times(positive_or(y_noise, 0))
    at_roundoff = (residual <= noise).all() & feasible

    # In a valley as flat as x⁴ the steps stop shrinking early, but no longer gain anything.
    decrement = jnp.abs(dot(model.gradient, step.x))
    least = dot(jnp.where(fixed, 0, model.curvature), (tolerance.tight * point.x) ** 2)
    futile = (decrement <= jnp.minimum(least, tolerance.eps * scaling.objective)) & feasible
    stalled = error > STALL * last_error
    short = (error <= tolerance.tight) | (stalled & (futile | (error <= loose)))

    if model.hessian is None:
        # Conjugate gradients spread their error over all variables, so it is judged as a whole.
        share = decrement / total_scale(model, scaling, fixed)
        short = share <= decrement_goal(decrement.dtype, noisy, rough)
        error = jnp.where(decrement == 0, 0, jnp.sqrt(share))
        loose = jnp.where(rough, max(loose, _NOISE), loose)

    # Beside a singularity the steps are short although the gradient is not.
    change = largest(jnp.where(fixed, 0, model.gradient_size * scaling.magnitude))
    allowed = _RESIDUAL_MARGIN * loose * (change + scaling.objective) / scaling.magnitude
    stationary = (residual <= noise + allowed).all()
    accurate = at_roundoff | (short & stationary)
    if not point.y.size:
        return error, accurate

    # Dependent constraints admit multipliers so large that their round-off hides the objectives.
    objective_terms = largest(model.objective_size * scaling.length)
    constraint_noise = tolerance.roundoff * largest(links.transposed_times(jnp.abs(point.y)))
    fritz_john = (constraint_noise > tolerance.loose * objective_terms) & (objective_terms > 0)
    return error, accurate & is_consistent(here, step) & ~fritz_john


def is_consistent(here: Iterate, step: Step) -> Array:
    """Whether the step meets all the linearised constraints of the working set."""
    return _violation(here, here.model.c + here.model.normals.times(step.x)) <= 1


def _violation(here: Iterate, c: Array) -> Array:
    return largest(jnp.where(here.point.active & (c != 0), c / here.c_margin, 0))


def total_scale(model: Model, scaling: Scaling, fixed: Array) -> Array:
    """What the weighted sum would gain if the terms of its gradient did not cancel."""
    gains = jnp.where(fixed, 0, positive_or(model.gradient_size * scaling.newton_step, 0))
    return gains.sum() + precision(gains.dtype).root * scaling.objective


def decrement_goal(dtype: Any, noisy: bool, rough: Array | bool) -> Array:
    """The share of `total_scale` that a Newton step may still gain at a minimum."""
    eps = max(precision(dtype).eps, _NOISE**2 if noisy else 0)
    return jnp.where(rough, max(eps, ROUGH_GAIN), eps)


def value_error(here: Iterate, weights: Array, noisy: bool) -> Array:
    """A bound on the error in the weighted sum, at a point that has passed `accuracy`."""
    point, model, tolerance = here.point, here.model, precision(weights.dtype)
    terms = dot(jnp.abs(jnp.concatenate([weights, point.y])), jnp.abs(model.rows))
    moves = jnp.where(point.fixed, tolerance.roundoff * jnp.abs(point.x), here.x_margin)
    error = (_NOISE if noisy else tolerance.roundoff) * terms + dot(model.gradient_size, moves)
    return error + tolerance.flat * here.scaling.objective
