"""How a knee's weights move with the data.

Near a knee, the column norms that are tied, the weights on their floor and the boundaries that it
leans on all stay so. That makes the search a smooth problem with equality constraints. Its
optimality conditions go to the same rule of implicit differentiation as the inner problem's.
"""

import functools
from typing import NamedTuple, cast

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
from .._solver import Minimum
from .candidates import Candidates
from .grid import shrinkage
from .landscape import Landscape, survey, with_jump
from .minimax import Binding


class _Conditions(NamedTuple):
    """The KKT equations of the problem in `minimax.py`, over the constraints that are `active`.

    The unknowns are the weights, the top and the bottom, and a multiplier for each constraint, the
    last being that the weights sum to 1. The weights are multiplied by `steepness`, which gives
    the equations entries of about 1.
    """

    problem: ActiveSet
    floor: Array
    minimum: Minimum
    competitor: ActiveSet | None  # the minimum beyond the last boundary
    boundaries: Array
    active: Array
    centring: Array  # see `Binding`
    steepness: Array

    def residual(self, unknowns: Array) -> Array:
        q = self.problem.program.q
        scaled, (top, bottom), multipliers = jnp.split(unknowns, [q, q + 2])
        weights = scaled / self.steepness
        multipliers = jnp.where(self.active, multipliers, 0)
        around = self._landscape(weights)

        gaps = [self.floor - weights, -around.margins[self.boundaries], weights.sum()[None] - 1]
        constraints = jnp.concatenate(
            [around.logs - top, bottom - around.logs, jnp.concatenate(gaps) * self.steepness]
        )
        slopes = around.slopes / self.steepness
        identity = jnp.eye(q, dtype=weights.dtype)
        rows = [slopes, -slopes, -identity, -around.normals[self.boundaries], 1 + 0 * identity[:1]]

        in_weights = self.centring * (weights - 1 / q) + dot(multipliers, jnp.concatenate(rows))
        in_ends = jnp.stack([1 - multipliers[:q].sum(), multipliers[q : 2 * q].sum() - 1])
        return jnp.concatenate([in_weights, in_ends, jnp.where(self.active, constraints, 0)])

    def solve(self, unknowns: Array, rhs: Array) -> Array:
        # Ties can be redundant, which leaves their multipliers open.
        return least_solution(jax.jacfwd(self.residual)(unknowns), rhs)

    def _landscape(self, weights: Array) -> Landscape:
        here = differentiable(self.problem._replace(weights=weights), self.minimum)
        around = survey(here)
        if self.competitor is None:
            return around
        there = with_derivatives(self.competitor._replace(weights=weights))
        lead = there.problem.piece.objectives(there.x) - here.problem.piece.objectives(here.x)
        return with_jump(around, weights, lead)


def knee_weights(problem: ActiveSet, floor: Array, knee: Candidates) -> Array:
    """The weights of a descent's knee, differentiable with respect to the program and the floor."""
    program, weights, *_ = problem
    q = program.q
    around = cast(Landscape, knee.landscape)
    binding = cast(Binding, knee.binding)

    # From the descent's positions to the scaled weights.
    shrink = shrinkage(q, frozen(floor))
    steepness = jnp.maximum(largest(around.slopes) / shrink, 1)
    is_log = jnp.arange(binding.multipliers.size) < 2 * q
    multipliers = jnp.where(is_log, 1, 1 / (shrink * steepness)) * binding.multipliers

    # At an MCF of 1 all norms are tied, whichever of them the quadratic program needed.
    is_perfect = knee.value < 10 * precision(weights.dtype).loose
    active = (multipliers > 0) | (is_log & is_perfect)
    beyond = None
    if knee.competitor is not None:
        leans = (active[3 * q :] & (binding.boundaries == around.margins.size - 1)).any()
        beyond = active_set(program, weights, select(leans, knee.competitor, knee.minimum.point))
    conditions = _Conditions(
        problem=problem,
        floor=floor,
        minimum=knee.minimum,
        competitor=beyond,
        boundaries=binding.boundaries,
        active=jnp.append(active, True),
        centring=binding.centring / (shrink**2 * steepness),
        steepness=steepness,
    )

    ends = jnp.stack([around.logs.max(), around.logs.min()])
    of_sum = multipliers[2 * q : 3 * q].mean(keepdims=True)
    unknowns = jnp.concatenate([weights * steepness, ends, multipliers, of_sum])
    rule = functools.partial(implicit, _Conditions.residual, _Conditions.solve)
    # Without a finite MCF the weights are equal by decree, and stay so.
    has_mcf = knee.value < jnp.inf
    moved = shielded(rule, has_mcf, conditions, unknowns)[:q] / steepness
    return frozen(weights) + jnp.where(has_mcf, moved - frozen(moved), 0)
