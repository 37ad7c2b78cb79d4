"""The test of the first-order conditions.

The Newton step estimates the distance to the solution, and does so in any units, which a residual
does not. So a point passes if its step is short, or if its residual is all round-off. Two guards
catch the cases in which that would mislead: a singularity, and multipliers without a bound.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot
from .._numerics.matrices import Matrix
from .._numerics.precision import precision
from .._numerics.vectors import largest, positive_or
from .model import Model
from .newton_step import Iterate, Step
from .scaling import Scaling
from .settings import NEWTON


def accuracy(
    program: Program, here: Iterate, step: Step, last_error: Array, inexact: Array
) -> tuple[Array, Array]:
    """The relative error that the step shows, and whether the first-order conditions hold."""
    loose: Any = max(precision(program.dtype).loose, NEWTON.function_noise * program.noisy)
    if program.matrix_free:
        error, is_short = _judged_as_a_whole(here, step, program.noisy, inexact)
        loose = jnp.where(inexact, max(loose, NEWTON.function_noise), loose)
    else:
        error, is_short = _judged_by_variable(here, step, last_error, loose)

    model = here.model
    residual = model.gradient + model.jacobian.transposed_times(step.y)
    residual = jnp.where(here.point.fixed, 0, jnp.abs(residual))
    noise = _residual_noise(here)
    is_roundoff = (residual <= noise).all() & _meets_working_set(here, model.c)
    # Beside a singularity the steps are short although the gradient is not.
    is_small = (residual <= noise + NEWTON.residual_margin * loose * _gradient_scale(here)).all()
    holds = is_roundoff | (is_short & is_small)
    if program.m:
        holds &= is_consistent(here, step) & ~_has_unbounded_multipliers(here)
    if program.m and not program.quadratic:
        # If the last step was short, it has already brought the multipliers up to date.
        holds &= _keeps_multipliers(here, step, noise) | (last_error <= loose)
    return error, holds


def _keeps_multipliers(here: Iterate, step: Step, noise: Array) -> Array:
    """Whether the step leaves the multipliers as they are.

    New weights can move them and leave x where it is. But curved constraints enter the Hessian
    through them, so this iterate's dx/dλ would be that of the old weights.
    """
    change = jnp.where(here.point.fixed, 0, here.model.jacobian.transposed_times(step.y))
    return (jnp.abs(change) <= noise + precision(noise.dtype).root * _gradient_scale(here)).all()


def _judged_by_variable(
    here: Iterate, step: Step, last_error: Array, loose: float
) -> tuple[Array, Array]:
    """The largest relative change in any variable, and whether that is short enough."""
    x = here.point.x
    tolerance = precision(x.dtype)
    is_noise = jnp.abs(step.x) <= tolerance.roundoff * jnp.abs(x)
    change = largest(jnp.where(is_noise, 0, step.x / here.scaling.resolution))
    error = jnp.maximum(change, tolerance.tight * _violation(here, here.model.c))

    # In a valley as flat as x⁴ the steps stop shrinking early, but no longer gain anything.
    curvature = jnp.where(here.point.fixed, 0, here.model.curvature)
    negligible = jnp.minimum(
        dot(curvature, (tolerance.tight * x) ** 2), tolerance.eps * here.scaling.objective
    )
    is_futile = (_decrement(here, step) <= negligible) & _meets_working_set(here, here.model.c)
    has_stalled = error > NEWTON.stalled_rate * last_error
    return error, (error <= tolerance.tight) | (has_stalled & (is_futile | (error <= loose)))


def _judged_as_a_whole(
    here: Iterate, step: Step, noisy: bool, inexact: Array
) -> tuple[Array, Array]:
    """The same from what the step would gain, since conjugate gradients spread their error."""
    decrement = _decrement(here, step)
    share = decrement / total_scale(here.model, here.scaling, here.point.fixed)
    error = jnp.where(decrement == 0, 0, jnp.sqrt(share))
    return error, share <= decrement_goal(decrement.dtype, noisy, inexact)


def _decrement(here: Iterate, step: Step) -> Array:
    """|∇L · dx|, which is twice what the step gains."""
    return jnp.abs(dot(here.model.gradient, step.x))


def total_scale(model: Model, scaling: Scaling, fixed: Array) -> Array:
    """What the weighted sum would gain if the terms of its gradient did not cancel."""
    gains = jnp.where(fixed, 0, positive_or(model.gradient_size * scaling.newton_step, 0))
    return gains.sum() + precision(gains.dtype).root * scaling.objective


def decrement_goal(dtype: Any, noisy: bool, inexact: Array | bool) -> Array:
    """The share of `total_scale` that a Newton step may still gain at a minimum."""
    eps = max(precision(dtype).eps, NEWTON.function_noise**2 * noisy)
    return jnp.where(inexact, max(eps, NEWTON.inexact_gain), eps)


def _gradient_scale(here: Iterate) -> Array:
    """For each variable: the slope at which its magnitude would matter to the weighted sum."""
    magnitude = here.scaling.magnitude
    change = largest(jnp.where(here.point.fixed, 0, here.model.gradient_size * magnitude))
    return (change + here.scaling.objective) / magnitude


def _active_slopes(here: Iterate) -> Matrix:
    """|A| over the working set and the free variables, with each of those in its own length."""
    lengths = jnp.where(here.point.fixed, 0, here.scaling.length)
    return abs(here.model.jacobian).scaled(here.point.active, lengths)


def _residual_noise(here: Iterate) -> Array:
    """Through the multipliers, one variable's round-off reaches all that share a constraint."""
    model = here.model
    slopes = _active_slopes(here)
    y_noise = slopes.times(model.noise * here.scaling.length) / slopes.row_squares()
    return model.noise + abs(model.jacobian).transposed_times(positive_or(y_noise, 0))


def _has_unbounded_multipliers(here: Iterate) -> Array:
    """Whether they are so large that their round-off hides the objectives.

    Dependent constraints admit such multipliers at points that are no minima (Fritz John points).
    """
    tolerance = precision(here.point.x.dtype)
    objectives = largest(here.model.objective_size * here.scaling.length)
    constraints = largest(_active_slopes(here).transposed_times(jnp.abs(here.point.y)))
    return (tolerance.roundoff * constraints > tolerance.loose * objectives) & (objectives > 0)


def is_consistent(here: Iterate, step: Step) -> Array:
    """Whether the step meets all the linearised constraints of the working set."""
    return _meets_working_set(here, here.model.c + here.model.jacobian.times(step.x))


def _meets_working_set(here: Iterate, c: Array) -> Array:
    return _violation(here, c) <= 1


def _violation(here: Iterate, c: Array) -> Array:
    """The largest |c| in the working set, as a multiple of its margin."""
    return largest(jnp.where(here.point.active & (c != 0), c / here.c_margin, 0))


def value_error(here: Iterate, weights: Array, noisy: bool) -> Array:
    """A bound on the error in the weighted sum, at a point that has passed `accuracy`."""
    point = here.point
    tolerance = precision(weights.dtype)
    terms = dot(jnp.abs(jnp.concatenate([weights, point.y])), jnp.abs(here.model.rows))
    in_values = (NEWTON.function_noise if noisy else tolerance.roundoff) * terms
    x_error = jnp.where(point.fixed, tolerance.roundoff * jnp.abs(point.x), here.x_margin)
    from_x = dot(here.model.gradient_size, x_error)
    return in_values + from_x + tolerance.flat * here.scaling.objective
