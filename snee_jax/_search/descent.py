"""Local descent of the MCF from one start.

log MCF = max(logs) − min(logs) is a minimax problem, so each step solves a quadratic program with
the linearised logs and a BFGS model of their curvature. A step that fails at a wall makes that
wall a constraint, and the descent then slides along its better side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import largest, positive_or, precision, select
from .._linalg import dot, norm
from .._solver import Minimum
from .landscape import Landscape
from .pivoting import complementary

_FIRST_RADIUS = 0.15
_PEEK = 1e-4


class Sample(NamedTuple):
    position: Array  # on the unit simplex, before `min_weight` shrinks it
    value: Array  # log MCF; infinite if there is none
    region: Array
    landscape: Landscape
    minimum: Minimum


class Binding(NamedTuple):
    """The multipliers of the last quadratic program, which say what holds a knee in place."""

    multipliers: Array  # of the largest logs, the smallest logs, zero weights, and walls
    walls: Array  # which walls those are


class Lane(NamedTuple):
    running: Array
    best: Sample
    trial: Array
    gain: Array  # the decrease that the trial should bring
    radius: Array
    proposed: Array  # the length of the quadratic program's step, before the radius cut it
    metric: Array  # the inverse of the curvature
    blocked: Array  # the walls that have turned a step back
    retried: Array
    peeked: Array
    binding: Binding


def new_lane(template: Sample, position: Array, running: Array) -> Lane:
    q, walls, zero = position.size, min(position.size, template.region.size), 0 * position[0]
    return Lane(
        running=running,
        best=template._replace(position=position, value=zero + jnp.inf),
        trial=position,
        gain=zero,
        radius=zero + _FIRST_RADIUS,
        proposed=zero,
        metric=jnp.zeros((q, q), position.dtype),
        blocked=jnp.zeros(template.region.size, bool),
        retried=jnp.array(False),
        peeked=jnp.array(False),
        binding=Binding(
            jnp.zeros(3 * q + walls, position.dtype), jnp.arange(walls, dtype=jnp.int32)
        ),
    )


def advance(lane: Lane, sample: Sample, rival: Array) -> Lane:
    """Takes in the sample at `lane.trial`, and chooses the next trial.

    A lane that is clearly worse than the `rival` value stops without polishing.
    """
    old, tolerance = lane.best, precision(sample.value.dtype)
    first = old.value == jnp.inf
    step = sample.position - old.position
    length, fall = norm(step), old.value - sample.value
    # The last steps gain less than the MCF's round-off, yet the slopes still steer them.
    noise = jnp.where(lane.gain < 10 * tolerance.tight, tolerance.tight, 0)
    accepted = first | (fall > 1e-2 * lane.gain - noise)
    crossed = (sample.region != old.region) & sample.minimum.success & ~first
    comparable = ~crossed.any() & (sample.value < jnp.inf) & ~first
    best = select(accepted, sample, old)

    steepness = jnp.maximum(largest(best.landscape.slopes), 1)
    metric = _bfgs(
        lane, sample, comparable & (length * steepness > 100 * tolerance.tight), steepness
    )
    identity = jnp.eye(step.size, dtype=step.dtype) - 1 / step.size
    metric = jnp.where(first, identity / steepness**2 * 2, metric)

    # A failed step is tried once more, with the curvature that it revealed taken into account.
    retry = ~accepted & ~lane.retried & (comparable | crossed.any())
    radius = jnp.where(fall > 0.3 * lane.gain, jnp.maximum(lane.radius, 2.5 * length), 0.7 * length)
    radius = jnp.where(accepted, radius, jnp.where(retry, length, 0.25 * length))
    radius = jnp.where(first, lane.radius, jnp.minimum(radius, 0.5))
    blocked = jnp.where(
        accepted, lane.blocked & ~crossed, lane.blocked | _first_wall(old, step, crossed)
    )

    here, there = old.landscape, sample.landscape
    log_error = jnp.where(retry & comparable, there.logs - here.logs - dot(here.slopes, step), 0)
    promised = here.margins + dot(here.normals, step)
    margin_error = jnp.where(retry & crossed, 1.5 * (promised + jnp.abs(there.margins)), 0)
    # The radius will shorten the correction along with the step.
    stretch = jnp.maximum(lane.proposed / positive_or(length, jnp.inf), 1)
    corrected = best.landscape._replace(
        logs=best.landscape.logs + stretch * log_error,
        margins=(best.landscape.margins - wall_gap(step.dtype) / steepness).clip(min=0)
        - stretch * jnp.clip(margin_error, 0, length),
    )
    direction, binding = _quadratic_step(best.position, corrected, metric, blocked, lane.binding)

    size = norm(direction)
    move = direction * jnp.minimum(1, radius / positive_or(size, 1))
    logs = best.landscape.logs + log_error + dot(corrected.slopes, move)
    gain = (best.value - (logs.max() - logs.min())).clip(min=0)
    shortest = jnp.where(best.value > rival + 1e-2, 1e-3, 3 * tolerance.tight)
    moving = (jnp.minimum(size, radius) * steepness > shortest) & jnp.isfinite(gain)

    # Before it rests on a wall, a lane looks once at the other side.
    leaning = binding.multipliers[3 * step.size :]
    peek = ~moving & ~lane.peeked & (largest(leaning) > 0)
    through = -dot(leaning, best.landscape.normals[binding.walls])
    move = jnp.where(peek, through * max(_PEEK, 10 * wall_gap(step.dtype)) / norm(through), move)
    was_peek = lane.peeked & (lane.gain == jnp.finfo(step.dtype).tiny)
    gain = jnp.where(peek, jnp.finfo(step.dtype).tiny, gain)
    rests = was_peek & ~accepted

    trial = best.position + move
    trial = jnp.where(trial * steepness > tolerance.flat, trial, 0)
    advanced = Lane(
        running=(moving | peek) & (best.value < jnp.inf),
        best=best,
        trial=trial / trial.sum(),
        gain=gain,
        radius=jnp.where(was_peek, _FIRST_RADIUS / 4, radius),
        proposed=size,
        metric=metric,
        blocked=blocked,
        retried=retry,
        peeked=peek | (lane.peeked & ~(accepted & crossed.any())),
        binding=binding,
    )
    return select(lane.running & ~rests, advanced, lane._replace(running=jnp.array(False)))


def wall_gap(dtype: jnp.dtype) -> float:
    """How far a knee stays from a wall: enough for a new solve to land on the same side."""
    return float(precision(dtype).root)


def _first_wall(old: Sample, step: Array, crossed: Array) -> Array:
    approach = -dot(old.landscape.normals, step)
    when = jnp.where(
        crossed, positive_or(old.landscape.margins.clip(min=1e-30) / approach, 1e30), jnp.inf
    )
    return crossed & (when <= 1.5 * jnp.min(when, initial=jnp.inf))


def _rows(landscape: Landscape, walls: Array) -> Array:
    """The slopes of the quadratic program's constraints, in the order of `Binding`."""
    slopes, q = landscape.slopes, landscape.logs.size
    floors = 1 / q - jnp.eye(q, dtype=slopes.dtype)
    return jnp.concatenate([slopes, -slopes, floors, -landscape.normals[walls]])


def _quadratic_step(
    position: Array, landscape: Landscape, metric: Array, blocked: Array, last: Binding
) -> tuple[Array, Binding]:
    """Minimises top − bottom + ½ dᵀ metric⁻¹ d, with bottom <= logs + slopes @ d <= top.

    A unit curvature on the changes of top and bottom makes it strictly convex.
    """
    q, logs = position.size, landscape.logs
    walls = jnp.arange(blocked.size, dtype=jnp.int32)
    if blocked.size > q:
        walls = jax.lax.top_k(
            jnp.where(blocked, -landscape.margins, -jnp.inf).astype("float32"), q
        )[1]
    # A slope common to all logs changes nothing. Removing the one that moves top and bottom
    # together keeps that curvature from slowing the last steps.
    ends = last.multipliers[:q] + last.multipliers[q : 2 * q]
    common = dot(ends, landscape.slopes) / jnp.maximum(ends.sum(), 1)
    rows = _rows(landscape._replace(slopes=landscape.slopes - common), walls)
    group = jnp.arange(len(rows)) // q
    same_end = (group < 2) & (group == group[:, None])
    margins = jnp.where(blocked[walls], landscape.margins[walls], 1e3)
    offset = jnp.concatenate([logs.max() - logs - 1, logs - logs.min() - 1, position, margins])
    weighted = dot(rows, metric)
    multipliers = complementary(dot(weighted, rows.T) + same_end, offset)
    return -dot(multipliers, weighted), Binding(multipliers, walls)


def _bfgs(lane: Lane, sample: Sample, usable: Array, steepness: Array) -> Array:
    (multipliers, walls), metric = lane.binding, lane.metric
    step = sample.position - lane.best.position
    change = dot(multipliers, _rows(sample.landscape, walls) - _rows(lane.best.landscape, walls))
    curvature, image = dot(step, change), dot(metric, change)
    outer = step[:, None] * ((1 + dot(change, image) / curvature) / 2 * step - image) / curvature
    convex = curvature > 1e-3 * norm(step) * norm(change)
    updated = jnp.where(convex, metric + outer + outer.T, 2 * metric)
    # Without curvature the metric would grow until the pivots lose their precision.
    ceiling = precision(step.dtype).eps ** -0.3 / steepness**2
    updated -= dot(updated, updated) / (ceiling + jnp.trace(updated))
    return jnp.where(usable & jnp.isfinite(updated).all(), updated, metric)
