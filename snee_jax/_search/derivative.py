"""How a knee's weights move with the data.

Near a knee, the tied column norms, the weights on their floor and the boundaries that it leans on stay
so. That makes the search a smooth problem with equality constraints, whose optimality conditions
go to the same rule of implicit differentiation as the inner problem's.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import dot, least_solution
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .._pareto.implicit import implicit, shielded
from .._pareto.smooth import ActiveSet, active_set, differentiable, with_derivatives
from .._runtime.control import select
from .._runtime.trees import frozen
from .._solver import Minimum, Point
from .grid import LEAST_SHRINK
from .landscape import survey, with_jump
from .lane import Binding, Sample


class _Conditions(NamedTuple):
    """The unknowns are the weights, the top and bottom logs, and a multiplier per constraint."""

    problem: ActiveSet
    floor: Array
    minimum: Minimum
    competitor: ActiveSet | None  # the minimum beyond the last boundary
    boundaries: Array
    active: Array
    steepness: Array  # the unit of the weights that keeps the system balanced

    def residual(self, unknowns: Array) -> Array:
        q = self.problem.program.q
        scaled, (top, bottom), multipliers = jnp.split(unknowns, [q, q + 2])
        weights = scaled / self.steepness
        smooth = differentiable(self.problem._replace(weights=weights), self.minimum)
        around = survey(smooth)
        if self.competitor is not None:
            there, here = (
                s.problem.piece.objectives(s.x)
                for s in (with_derivatives(self.competitor._replace(weights=weights)), smooth)
            )
            around = with_jump(around, weights, there - here)
        identity = jnp.eye(q, dtype=weights.dtype)
        slopes = around.slopes / self.steepness
        rows = jnp.concatenate(
            [slopes, -slopes, -identity, -around.normals[self.boundaries], 1 + 0 * identity[:1]]
        )
        gaps = jnp.concatenate(
            [self.floor - weights, -around.margins[self.boundaries], weights.sum(keepdims=True) - 1]
        )
        values = jnp.concatenate([around.logs - top, bottom - around.logs, gaps * self.steepness])
        multipliers = jnp.where(self.active, multipliers, 0)
        ends = jnp.stack([1 - multipliers[:q].sum(), multipliers[q : 2 * q].sum() - 1])
        return jnp.concatenate([dot(multipliers, rows), ends, jnp.where(self.active, values, 0)])

    def solve(self, unknowns: Array, rhs: Array) -> Array:
        # Ties can be redundant, and the minimisers can form a segment: take the least motion.
        return least_solution(jax.jacfwd(self.residual)(unknowns), rhs)


def knee_weights(
    problem: ActiveSet,
    floor: Array,
    sample: Sample,
    binding: Binding,
    competitor: Point | None,
) -> Array:
    """Its weights, differentiable with respect to the program and the floor."""
    (program, weights, *_), around, beyond = problem, sample.landscape, None
    q = program.q
    shrink = jnp.maximum(1 - q * frozen(floor), LEAST_SHRINK)
    steepness = jnp.maximum(largest(around.slopes) / shrink, 1)
    is_log = jnp.arange(binding.multipliers.size) < 2 * q
    multipliers = jnp.where(is_log, 1, 1 / (shrink * steepness)) * binding.multipliers
    # At an MCF of 1 all norms are tied, whichever of them the quadratic program needed.
    active = (multipliers > 0) | (is_log & (sample.value < 10 * precision(weights.dtype).loose))
    if competitor is not None:
        leans = (active[3 * q :] & (binding.boundaries == sample.region.size - 1)).any()
        beyond = active_set(program, weights, select(leans, competitor, sample.minimum.point))
    conditions = _Conditions(
        problem,
        floor,
        sample.minimum,
        beyond,
        binding.boundaries,
        jnp.append(active, True),
        steepness,
    )
    ends = jnp.stack([around.logs.max(), around.logs.min()])
    level = multipliers[2 * q : 3 * q].mean(keepdims=True)
    unknowns = jnp.concatenate([weights * steepness, ends, multipliers, level])
    rule = functools.partial(implicit, _Conditions.residual, _Conditions.solve)
    # Without a finite MCF the weights are equal by decree, and stay so.
    moved = shielded(rule, sample.value < jnp.inf, conditions, unknowns)[:q] / steepness
    return frozen(weights) + jnp.where(sample.value < jnp.inf, moved - frozen(moved), 0)
