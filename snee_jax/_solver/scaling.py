"""The scaling that makes a model's numbers comparable.

The solvers measure their tolerances against it, so the units of the variables, the objectives and
the constraints drop out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.matrices import Dense, Matrix
from .._numerics.precision import precision
from .._numerics.vectors import largest, positive_or
from .model import Model
from .point import Box

# `indefiniteness` allows this many times the relative residual, up to this share of the curvature.
_RESIDUAL_FACTOR = 100
_MOST_INDEFINITE = 1e-2
_MOST_RAISED = 1e7  # times a guessed magnitude, since on a plateau the reach has no limit


class Scaling(NamedTuple):
    """A diagonal scaling of the variables, and a scale for the weighted sum.

    Attributes:
        magnitude: how far each variable may be expected to move.
        diagonal: its curvature, plus gradient_size / magnitude, which keeps this positive where
            the variable is linear.
        newton_step: gradient_size / diagonal, or how far the terms of its gradient would move it
            if they did not cancel.
        objective: the most that one such step changes the weighted sum, here or earlier.
        length: the move in each variable that changes the weighted sum as much.
        resolution: what an error in each variable is compared with.
    """

    magnitude: Array
    diagonal: Array
    newton_step: Array
    objective: Array
    length: Array
    resolution: Array


def measure(model: Model, box: Box, x: Array, earlier_objective: Array | float = 0.0) -> Scaling:
    """The scaling at x. `earlier_objective` is its `objective` on the way there."""
    root = precision(x.dtype).root
    magnitude = _checked_magnitude(model, box, x)
    diagonal, newton_step, change = _own_steps(model, magnitude)
    objective = jnp.maximum(earlier_objective, change)
    # At one objective's own minimum every term vanishes, and only the way there gives a scale.
    least_change = root * objective

    def distance(change: Array) -> Array:
        """The move that changes the weighted sum by this much."""
        return jnp.minimum(positive_or(jnp.sqrt(change) / jnp.sqrt(diagonal), jnp.inf), magnitude)

    return Scaling(
        magnitude=magnitude,
        diagonal=diagonal,
        newton_step=newton_step,
        objective=objective,
        length=distance(change + least_change),
        resolution=newton_step + jnp.minimum(distance(least_change), root**0.5 * magnitude),
    )


def _own_steps(model: Model, magnitude: Array) -> tuple[Array, Array, Array]:
    """`diagonal`, `newton_step`, and the most that one such step changes the weighted sum."""
    diagonal = model.curvature + model.gradient_size / magnitude
    step = positive_or(model.gradient_size / diagonal, 0)
    return diagonal, step, largest(positive_or(model.gradient_size * step, 0))


def _checked_magnitude(model: Model, box: Box, x: Array) -> Array:
    """The box's guess at each variable's magnitude, raised where the derivatives refute it.

    A start of zero says nothing about units. If the guess is far too small, the variable seems to
    have no effect, and the solver would stop without moving it. So this finds its *reach*: how far
    it can move before it changes some objective or constraint as much as another variable does.
    """
    guess = box.magnitude(x)
    _, steps, change = _own_steps(model, guess)
    slopes: Matrix = abs(Dense(model.gradients))
    pace = slopes.scaled(1 / slopes.scaled(columns=steps).max(1)).max(0)
    pace = jnp.maximum(pace, jnp.sqrt(model.curvature / change))
    if model.c.size:
        slopes = abs(model.jacobian)
        changes = slopes.scaled(columns=steps)
        # A row of one variable, as of a kink |x|, compares it with no other.
        is_shared = changes.sum(1) > changes.max(1)
        sizes = jnp.maximum(changes.max(1), jnp.abs(model.c))
        pace = jnp.maximum(pace, slopes.scaled(jnp.where(is_shared, 1 / sizes, 0)).max(0))
    reach = jnp.minimum(positive_or(1 / pace, 0), box.upper - box.lower)
    # A guess within this factor does no harm, and is better founded.
    return jnp.clip(precision(x.dtype).loose ** 0.5 * reach, guess, _MOST_RAISED * guess)


def indefiniteness(model: Model, fixed: Array, magnitude: Array) -> Array:
    """A diagonal regularisation of the Hessian, in proportion to the gradient's residual.

    Where the minimisers form a curve, as those of (x·y − 1)² do, the Hessian beside the curve is
    indefinite by about that much.
    """
    # How much each entry of the gradient changes as all free variables move by their magnitudes.
    if model.hessian is None:
        change = model.curvature * magnitude
    else:
        change = abs(model.hessian).scaled(columns=jnp.where(fixed, 0, magnitude)).sum(1)
    residual = jnp.where(fixed, 0, jnp.abs(model.gradient))
    relative = largest(positive_or(residual / (change + model.gradient_size), 0))
    share = jnp.minimum(_RESIDUAL_FACTOR * relative, _MOST_INDEFINITE)
    return share * positive_or(change / magnitude, 0)
