"""The scaling that makes a model's numbers comparable.

The solvers measure their tolerances against it, so the units of the variables, the objectives and
the constraints drop out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.precision import precision
from .._numerics.vectors import largest, positive_or
from .model import Model

# `indefiniteness` allows this many times the relative residual, up to this share of the curvature.
_RESIDUAL_FACTOR = 100
_MOST_INDEFINITE = 1e-2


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


def measure(model: Model, magnitude: Array, earlier_objective: Array | float = 0.0) -> Scaling:
    """The scaling at the model's point. `earlier_objective` is its `objective` on the way there."""
    root = precision(magnitude.dtype).root
    diagonal = model.curvature + model.gradient_size / magnitude
    newton_step = positive_or(model.gradient_size / diagonal, 0)
    change = largest(positive_or(model.gradient_size * newton_step, 0))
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
