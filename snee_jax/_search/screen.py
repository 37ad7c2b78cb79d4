"""The weights that a search looks at first, what it saw there, and where to descend from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._pareto.jacobian import column_norms, has_finite_mcf
from .._runtime.control import select
from .._runtime.trees import take
from .._solver import Minimum, Point
from .landscape import region
from .limits import meets

LEAST_SHRINK = 1e-6  # of the simplex, which a `min_weight` of 1/q shrinks to a point


class Screen(NamedTuple):
    """Where the search looks first."""

    positions: Array | np.ndarray  # rows on the unit simplex
    eligible: Array | np.ndarray  # a descent may start from this row
    neighbours: np.ndarray  # of each row; a row that beats them all starts first
    seeds: Point | None = None  # a start in x for each row, instead of the previous solution
    optional: bool = False  # a costly search may stop after its first row, the centre


class Seen(NamedTuple):
    """A row for each of the screen's, and a few more for what the audits find."""

    value: Array  # log MCF
    signature: Array
    minimum: Minimum  # where it failed, its point is still a good start


def observe(program: Program, minimum: Minimum, start: Point) -> Seen:
    kept = minimum._replace(point=select(minimum.success, minimum.point, start))
    return Seen(
        log_mcf(program, minimum), signature(region(program, minimum.point)), kept.without_tangent()
    )


def to_weights(position: Array, floor: Array) -> Array:
    return floor + (1 - position.shape[-1] * floor) * position


def to_position(weights: Array, floor: Array) -> Array:
    """The inverse of `to_weights`, for rows of any sum and with entries below the floor."""
    above = (weights / weights.sum(1, keepdims=True) - floor).clip(min=0)
    total = above.sum(1, keepdims=True)
    return jnp.where(total > 0, above / total, 1 / weights.shape[1])


def log_mcf(program: Program, minimum: Minimum) -> Array:
    norms = column_norms(minimum.tangent.f)
    value = jnp.log(norms.max() / norms.min())
    usable = has_finite_mcf(minimum) & (value >= 0)
    if program.limited:
        usable &= meets(program, minimum).all()
    return jnp.where(usable, value, jnp.inf)


def signature(sides: Array) -> Array:
    """A hash of each row's active set."""
    codes = np.random.default_rng(0).integers(1, 2**31, sides.shape[-1], dtype=np.int32)
    return (sides * codes).sum(-1, dtype=jnp.int32)


def pick_starts(seen: Seen, screen: Screen, disproved: Array, count: int) -> tuple[Array, Array]:
    """The best rows that beat their neighbours with the same active set, then the best others."""
    seen = take(seen, slice(len(disproved)))
    value = jnp.where(screen.eligible & ~disproved, seen.value, jnp.inf)
    rivals = seen.signature[screen.neighbours] == seen.signature[:, None]
    beaten = (rivals & (value[screen.neighbours] < value[:, None])).any(1)
    rank = value / (1 + value) + beaten
    rank = jnp.where(value < jnp.inf, rank, jnp.inf).astype(jnp.float32)
    picks = jax.lax.top_k(
        -jnp.pad(rank, (0, max(count - rank.size, 0)), constant_values=jnp.inf), count
    )
    return picks[1].clip(max=rank.size - 1), picks[0] > -jnp.inf
