"""The quadratic program behind each step of a descent, and its BFGS model.

With lᵢ the logarithm of the norm of J's column i, log MCF = maxᵢ lᵢ − minᵢ lᵢ. That is a minimax
problem, so a step d in the weights solves

    minimise    top − bottom + pull · d + ½ dᵀ metric⁻¹ d
    subject to  bottom <= l + slopes @ d <= top,
                position + d >= 0,
                margins + normals @ d >= 0  for the boundaries that are in the way.

The metric has the vector of ones as its null space, which keeps the sum of the weights at 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import dot, norm
from .._numerics.precision import precision
from .._numerics.vectors import least_first
from .landscape import Landscape
from .pivoting import complementary
from .settings import DESCENT

_FAR = 1e3  # the margin of a boundary that is not in the way: far outside the simplex


class Binding(NamedTuple):
    """What holds a knee in place, from the last quadratic program.

    Attributes:
        multipliers: q each for the top, the bottom and the weights of zero, then the boundaries'.
        boundaries: which of all the boundaries those are.
        centring: the factor of ½ ‖position − centre‖² in what was minimised. See `descent.py`.
    """

    multipliers: Array
    boundaries: Array
    centring: Array

    @property
    def of_boundaries(self) -> Array:
        return self.multipliers[self.multipliers.size - self.boundaries.size :]

    @property
    def leans(self) -> Array:
        """Whether some boundary holds it."""
        return (self.of_boundaries > 0).any()


def minimax_step(
    position: Array, landscape: Landscape, metric: Array, blocked: Array, last: Binding
) -> tuple[Array, Binding]:
    """The step d. `blocked` marks the boundaries that are in the way, of which q can be held."""
    q = position.size
    logs = landscape.logs
    boundaries = last.boundaries
    if blocked.size > q:
        boundaries = least_first(jnp.where(blocked, landscape.margins, jnp.inf), q)
    margins = jnp.where(blocked[boundaries], landscape.margins[boundaries], _FAR)

    # A unit curvature on the changes of top and bottom makes the program strictly convex. A slope
    # common to all logs changes nothing, and without it that curvature cannot slow the last steps.
    ends = last.multipliers[:q] + last.multipliers[q : 2 * q]
    common = dot(ends, landscape.slopes) / jnp.maximum(ends.sum(), 1)
    rows = constraint_slopes(landscape._replace(slopes=landscape.slopes - common), boundaries)
    group = jnp.arange(len(rows)) // q
    share_an_end = (group < 2) & (group == group[:, None])

    # The dual: each constraint's slack at the free step, and how the multipliers change it.
    free_step = -last.centring * dot(metric, position - 1 / q)
    slack = jnp.concatenate([logs.max() - logs - 1, logs - logs.min() - 1, position, margins])
    weighted = dot(rows, metric)
    multipliers = complementary(dot(weighted, rows.T) + share_an_end, slack - dot(rows, free_step))
    step = free_step - dot(multipliers, weighted)
    return step, Binding(multipliers, boundaries, last.centring)


def constraint_slopes(landscape: Landscape, boundaries: Array) -> Array:
    """Of the program's constraints as functions <= 0, in the order of `Binding.multipliers`."""
    slopes = landscape.slopes
    q = len(slopes)
    floors = 1 / q - jnp.eye(q, dtype=slopes.dtype)
    return jnp.concatenate([slopes, -slopes, floors, -landscape.normals[boundaries]])


def change_of_slope(before: Landscape, after: Landscape, binding: Binding) -> Array:
    """Of the program's Lagrangian, between two points."""
    old, new = (constraint_slopes(landscape, binding.boundaries) for landscape in (before, after))
    return dot(binding.multipliers, new - old)


def bfgs(metric: Array, step: Array, change: Array, steepness: Array) -> Array:
    """The inverse BFGS update (Nocedal and Wright, equation 6.17). Without curvature it doubles."""
    curvature = dot(step, change)
    image = dot(metric, change)
    half = step[:, None] * ((1 + dot(change, image) / curvature) / 2 * step - image) / curvature
    is_convex = curvature > DESCENT.least_curvature * norm(step) * norm(change)
    updated = jnp.where(is_convex, metric + half + half.T, 2 * metric)

    # It would otherwise grow until the pivots lose their precision.
    ceiling = precision(step.dtype).eps ** -DESCENT.metric_power / steepness**2
    updated -= dot(updated, updated) / (ceiling + jnp.trace(updated))
    return jnp.where(jnp.isfinite(updated).all(), updated, metric)
