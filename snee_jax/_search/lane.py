"""One lane: local descent of the MCF from one start.

log MCF = max(logs) − min(logs) is a minimax problem, so each step solves a quadratic program with
the linearised logs and a BFGS model of their curvature. A step that fails at a boundary makes that
boundary a constraint, and the descent then slides along its better side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.linalg import dot, norm
from .._numerics.precision import precision
from .._numerics.vectors import largest, positive_or
from .._runtime.arrays import NO, xp
from .._runtime.control import select
from .._solver import Minimum
from .landscape import Landscape
from .pivoting import complementary

# The values are our own, and `benchmarks/random_search.py` measures them against DIRECT.
# The trust region follows Nocedal and Wright's algorithm 4.1, in which a step is judged by the
# ratio of its gain to the predicted one. Radii are distances in weights.
_FIRST_RADIUS, _LARGEST_RADIUS = 0.15, 0.5  # about two cells of the screen; half of the simplex
_ACCEPTED, _GOOD = 1e-2, 0.3  # ratios: their η, and the least that widens the region
_GROW, _HOLD, _SHRINK = 2.5, 0.7, 0.25  # times the last step, if it was good, accepted, or neither
# A failed step is first tried again with the error that it showed: their second-order correction
# (section 15.6). A boundary is curved, so it is taken to lie this many times as far in as it seemed.
_BOUNDARY_CAUTION = 1.5
_TOGETHER = 1.5  # boundaries that a step met within this factor of the first are all held
_FREE_BOUNDARY = 1e3  # the margin of a boundary that is not held: far outside the simplex
# In log MCF. A lane this far behind the leader cannot win, and stops at steps of the second size.
_BEHIND, _COARSE_STEP = 1e-2, 1e-3
_CROSSING = 3e-4  # in weights: a third of the least step through a boundary, to be clear of it
# BFGS is skipped below this cosine between a step and its change of slope (their section 6.1).
_LEAST_CURVATURE = 1e-3
_METRIC_POWER = 0.3  # a metric below eps to minus this leaves the pivots two thirds of their digits


class Sample(NamedTuple):
    position: Array  # on the unit simplex, before `min_weight` shrinks it
    value: Array  # log MCF; infinite if there is none
    region: Array
    landscape: Landscape
    minimum: Minimum


class Binding(NamedTuple):
    """The multipliers of the last quadratic program, which say what holds a knee in place."""

    multipliers: Array  # of the largest logs, the smallest logs, zero weights, and boundaries
    boundaries: Array  # which boundaries those are


class Lane(NamedTuple):
    running: Array
    best: Sample
    trial: Array
    gain: Array  # the decrease that the trial should bring
    radius: Array
    proposed: Array  # the length of the quadratic program's step, before the radius cut it
    metric: Array  # the inverse of the curvature
    blocked: Array  # the boundaries that have turned a step back
    retried: Array  # the trial repeats a failed step, corrected for the curvature it revealed
    crossing: Array  # the trial lies just beyond the boundary that the lane leans on
    has_crossed: Array
    binding: Binding


def new_lane(nothing: Minimum, sides: Array) -> Lane:
    """One that has no position yet. `sides` has an entry for each boundary."""
    q, dtype = nothing.f.size, nothing.f.dtype
    boundaries = min(q, sides.size)  # that one step can lean on
    shapes = [(q,), (q, q), sides.shape, (sides.size, q)]
    flat = Landscape(*(xp.zeros(shape, dtype) for shape in shapes))
    zero, position = xp.zeros((), dtype), xp.zeros(q, dtype)
    return Lane(
        running=NO,
        best=Sample(position, zero + np.inf, sides, flat, nothing),
        trial=position,
        gain=zero,
        radius=zero + _FIRST_RADIUS,
        proposed=zero,
        metric=xp.zeros((q, q), dtype),
        blocked=xp.zeros(sides.size, bool),
        retried=NO,
        crossing=NO,
        has_crossed=NO,
        binding=Binding(xp.zeros(3 * q + boundaries, dtype), xp.arange(boundaries, dtype=np.int32)),
    )


def advance(lane: Lane, sample: Sample, leader: Array) -> Lane:
    """Takes in the sample at `lane.trial`, and chooses the next trial.

    A lane that is clearly worse than the `leader`'s value stops without polishing.
    """
    learnt, log_error, margin_error = _learn(lane, sample)
    planned = _plan(learnt, log_error, margin_error, leader)
    turned_back = lane.crossing & (learnt.best.value == lane.best.value)
    return select(lane.running & ~turned_back, planned, lane._replace(running=jnp.array(False)))


def steepness(landscape: Landscape) -> Array:
    """The inverse of the distance in weights over which the MCF changes."""
    return xp.maximum(xp.abs(landscape.slopes).max((-2, -1)), 1)


def _learn(lane: Lane, sample: Sample) -> tuple[Lane, Array, Array]:
    """Accepts or rejects the trial. If it is to be retried, also returns by how much the linear
    models of the logs and of the boundaries missed it."""
    old, tolerance = lane.best, precision(sample.value.dtype)
    first, step = old.value == jnp.inf, sample.position - old.position
    length, fall = norm(step), old.value - sample.value
    # The last steps gain less than the MCF's round-off, yet the slopes still steer them.
    noise = jnp.where((lane.gain < 10 * tolerance.tight) & ~lane.crossing, tolerance.tight, 0)
    accepted = first | (fall > _ACCEPTED * lane.gain - noise)
    crossed = (sample.region != old.region) & sample.minimum.success & ~first
    comparable = ~crossed.any() & (sample.value < jnp.inf) & ~first
    best = select(accepted, sample, old)

    steep = steepness(best.landscape)
    metric = _bfgs(lane, sample, comparable & (length * steep > 100 * tolerance.tight), steep)
    identity = jnp.eye(step.size, dtype=step.dtype) - 1 / step.size

    retry = ~accepted & ~lane.retried & (comparable | crossed.any())
    radius = jnp.where(
        fall > _GOOD * lane.gain, jnp.maximum(lane.radius, _GROW * length), _HOLD * length
    )
    radius = jnp.where(accepted, radius, jnp.where(retry, length, _SHRINK * length))
    learnt = lane._replace(
        best=best,
        radius=jnp.where(
            first | lane.crossing, _FIRST_RADIUS, jnp.minimum(radius, _LARGEST_RADIUS)
        ),
        metric=jnp.where(first, 2 * identity / steep**2, metric),
        blocked=jnp.where(
            accepted, lane.blocked & ~crossed, lane.blocked | _first_boundary(old, step, crossed)
        ),
        retried=retry,
        has_crossed=lane.has_crossed & ~(accepted & crossed.any()),
    )
    here, there = old.landscape, sample.landscape
    log_error = jnp.where(retry & comparable, there.logs - here.logs - dot(here.slopes, step), 0)
    overshoot = here.margins + dot(here.normals, step) + jnp.abs(there.margins)
    return (
        learnt,
        log_error,
        jnp.where(retry & crossed, jnp.clip(_BOUNDARY_CAUTION * overshoot, 0, length), 0),
    )


def _plan(lane: Lane, log_error: Array, margin_error: Array, leader: Array) -> Lane:
    best, around, q = lane.best, lane.best.landscape, lane.trial.size
    tolerance, steep = precision(best.value.dtype), steepness(lane.best.landscape)
    # A knee stays this far from a boundary, so that a new solve lands on the same side.
    gap = tolerance.root / steep
    # The radius will shorten the corrections along with the step.
    stretch = jnp.maximum(lane.proposed / positive_or(lane.radius, jnp.inf), 1)
    corrected = around._replace(
        logs=around.logs + stretch * log_error,
        margins=(around.margins - gap).clip(min=0) - stretch * margin_error,
    )
    direction, binding = _quadratic_step(
        best.position, corrected, lane.metric, lane.blocked, lane.binding
    )

    proposed = norm(direction)
    move = direction * jnp.minimum(1, lane.radius / positive_or(proposed, 1))
    logs = around.logs + log_error + dot(around.slopes, move)
    gain = (best.value - (logs.max() - logs.min())).clip(min=0)
    shortest = jnp.where(best.value > leader + _BEHIND, _COARSE_STEP, 3 * tolerance.tight)
    moving = (norm(move) * steep > shortest) & jnp.isfinite(gain)

    # Before it rests on a boundary, a lane looks once at the other side.
    leaning = binding.multipliers[3 * q :]
    crosses = ~moving & ~lane.has_crossed & (largest(leaning) > 0)
    through = -dot(leaning, around.normals[binding.boundaries])
    move = jnp.where(crosses, through * 3 * shortest.clip(min=_CROSSING) / norm(through), move)

    trial = best.position + move
    trial = jnp.where(trial * steep > tolerance.flat, trial, 0)
    return lane._replace(
        running=(moving | crosses) & (best.value < jnp.inf),
        trial=trial / trial.sum(),
        gain=jnp.where(crosses, 0, gain),
        proposed=proposed,
        crossing=crosses,
        has_crossed=lane.has_crossed | crosses,
        binding=binding,
    )


def _first_boundary(old: Sample, step: Array, crossed: Array) -> Array:
    """Of the boundaries that a step crossed, those that it met first."""
    approach, tiny = -dot(old.landscape.normals, step), precision(step.dtype).tiny ** 0.5
    reached = positive_or(old.landscape.margins.clip(min=tiny) / approach, 1 / tiny)
    return crossed & (reached <= _TOGETHER * jnp.min(reached, where=crossed, initial=jnp.inf))


def _rows(landscape: Landscape, boundaries: Array) -> Array:
    """The slopes of the quadratic program's constraints, in the order of `Binding`."""
    slopes, q = landscape.slopes, landscape.logs.size
    floors = 1 / q - jnp.eye(q, dtype=slopes.dtype)
    return jnp.concatenate([slopes, -slopes, floors, -landscape.normals[boundaries]])


def _quadratic_step(
    position: Array, landscape: Landscape, metric: Array, blocked: Array, last: Binding
) -> tuple[Array, Binding]:
    """Minimises top − bottom + ½ dᵀ metric⁻¹ d, with bottom <= logs + slopes @ d <= top.

    A unit curvature on the changes of top and bottom makes it strictly convex.
    """
    q, logs = position.size, landscape.logs
    boundaries = last.boundaries
    if blocked.size > q:
        nearness = jnp.where(blocked, -landscape.margins, -jnp.inf).astype("float32")
        _, boundaries = jax.lax.top_k(nearness, q)
    # A slope common to all logs changes nothing. Removing the one that moves top and bottom
    # together keeps that curvature from slowing the last steps.
    ends = last.multipliers[:q] + last.multipliers[q : 2 * q]
    common = dot(ends, landscape.slopes) / jnp.maximum(ends.sum(), 1)
    rows = _rows(landscape._replace(slopes=landscape.slopes - common), boundaries)
    group = jnp.arange(len(rows)) // q
    same_end = (group < 2) & (group == group[:, None])
    margins = jnp.where(blocked[boundaries], landscape.margins[boundaries], _FREE_BOUNDARY)
    offset = jnp.concatenate([logs.max() - logs - 1, logs - logs.min() - 1, position, margins])
    weighted = dot(rows, metric)
    multipliers = complementary(dot(weighted, rows.T) + same_end, offset)
    return -dot(multipliers, weighted), Binding(multipliers, boundaries)


def _bfgs(lane: Lane, sample: Sample, usable: Array, steep: Array) -> Array:
    (multipliers, boundaries), metric = lane.binding, lane.metric
    step = sample.position - lane.best.position
    change = dot(
        multipliers, _rows(sample.landscape, boundaries) - _rows(lane.best.landscape, boundaries)
    )
    curvature, image = dot(step, change), dot(metric, change)
    outer = step[:, None] * ((1 + dot(change, image) / curvature) / 2 * step - image) / curvature
    convex = curvature > _LEAST_CURVATURE * norm(step) * norm(change)
    updated = jnp.where(convex, metric + outer + outer.T, 2 * metric)
    # Without curvature the metric would grow until the pivots lose their precision.
    ceiling = precision(step.dtype).eps ** -_METRIC_POWER / steep**2
    updated -= dot(updated, updated) / (ceiling + jnp.trace(updated))
    return jnp.where(usable & jnp.isfinite(updated).all(), updated, metric)
