"""Limits on the knee.

The search treats them as walls. Minimising a weighted sum under them gives weights that meet them,
from which it can start, however few those are. With two objectives, or where no weights with a
finite MCF meet them, that minimum at equal weights is the knee itself.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.forms import Form, under_limits
from .._model.program import Program, flatten
from .._model.traced import Traced
from .._numerics import simplex
from .._numerics.linalg import norm
from .._numerics.precision import precision
from .._pareto.implied import as_weighted
from .._results import Status
from .._runtime.compile import compiled
from .._runtime.control import select
from .._runtime.trees import take
from .._solver import Best, Minimum, Point, Task, best_minimum, cold_start, make_box, restart_count
from .lane import Binding

_SEEDS = 16
_INWARDS = 0.05  # keeps the seeds' own weights off zero, where a solve may have a tie


class Within(NamedTuple):
    level: Best  # under the limits, at equal weights
    seeds: Array  # rows of weights that meet the limits


def limited_form(program: Program, weights: Array | None = None) -> Form:
    level = jnp.full(program.q, 1 / program.q, program.dtype)
    weights = level if weights is None else weights
    return under_limits(program, weights, program.limited, program.limits)


def meets(program: Program, minimum: Minimum) -> Array:
    """For each limit, to the solve's accuracy."""
    tolerance = precision(program.dtype)
    error = minimum.error + tolerance.roundoff * jnp.abs(program.limits)
    return program.room(minimum.f) >= -error


@compiled("restarts")
def solve_within(problem: Traced, floor: Array, skipped: Array, restarts: int | None) -> Within:
    program = flatten(problem)
    q, limited = program.q, limited_form(program).program
    box = make_box(limited)
    rows = simplex.screen(q, _SEEDS)[: 1 if q == 2 else None] * (1 - _INWARDS) + _INWARDS / q
    rows = floor + (1 - q * floor) * rows.astype(program.dtype)
    counts = jnp.zeros(len(rows), jnp.int32).at[0].set(restart_count(limited, restarts))

    def solve(carry: tuple[Point, Array], row: tuple[Array, Array]) -> tuple[Any, Best]:
        task = Task(row[0], carry[0], row[1], carry[1], insists=restarts is None)
        best = best_minimum(limited, box, task)
        found = best.minimum.without_tangent()
        feasible = carry[1] & (found.status != Status.INFEASIBLE)
        return (select(found.success, found.point, carry[0]), feasible), best._replace(
            minimum=found
        )

    _, found = jax.lax.scan(solve, (cold_start(limited, box), ~skipped), (rows, counts))

    def implied(weights: Array, minimum: Minimum) -> Array:
        smooth = as_weighted(program, limited_form(program, weights), minimum.point)
        return jnp.where(minimum.success, smooth.problem.weights, weights)

    return Within(take(found, 0), jax.vmap(implied)(rows, found.minimum))


def wall_prices(
    program: Program, floor: Array, binding: Binding, walls: int, jacobian: Array
) -> Array:
    """How fast log MCF falls as each limit loosens, from the multipliers of the last step."""
    q, count = program.q, len(program.limited)
    own = binding.walls == (walls - 1 - count + np.arange(count))[:, None]
    rows = jacobian[np.array(program.limited)]
    slopes = norm(rows - rows.mean(1, keepdims=True)) * (1 - q * floor)
    multipliers = (own * binding.multipliers[3 * q :]).sum(1)
    return jnp.where(multipliers > 0, multipliers / slopes, 0)


def level_prices(program: Program, weights: Array, jacobian: Array) -> Array:
    """The same with two objectives, where MCF = λ₁/λ₂ or its inverse. J is NaN on a straight
    piece, where the weights stay."""
    which = np.array(program.limited)
    slopes = jnp.abs(jacobian[which, which] - jacobian[which, 1 - which])
    return jnp.nan_to_num(1 / (weights.prod() * slopes), posinf=jnp.inf)
