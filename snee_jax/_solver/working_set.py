"""The primal-dual active-set update of Hintermüller, Ito and Kunisch (2002), with kinks.

An active kink holds its z at 0, for as long as the multiplier is within the kink's weight. With
weights that are not negative, these are the conditions of Griewank and Walther (2016).
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.vectors import generic_direction, positive_or
from .convergence import Iterate, Step
from .peaks import keep_leaders, next_leaders
from .point import Box, Point, to_side

ZERO_MULTIPLIER = 4  # a multiplier within this many times its round-off is zero
_CANCELLED = 64  # ulps
_CLASSES = 3  # of concave kinks, whose sides are tried in every combination


class Move(NamedTuple):
    point: Point
    settled: Array  # the working set is as it was
    rows: Array  # at the new x, on the old piece
    weak: Array  # some member of the working set could leave it at no cost
    # The kinks that x is on without their being active:
    concave: Array | None = None
    weightless: Array | None = None
    tied: Array | None = None  # with the leader of a concave peak


def move(
    program: Program,
    box: Box,
    here: Iterate,
    weights: Array,
    step: Step,
    unbounded: Array,
    keep_weak: Array | bool,
    cautious: Array | bool,
) -> Move:
    """Takes the step, or if `cautious` as much as stays feasible, and updates the working set."""
    model, old, is_equality = here.model, here.point, program.is_equality
    change = model.normals.times(step.x)
    share = jnp.where(cautious, _longest(program, box, here, step, change), 1)
    x, y, predicted = old.x + share * step.x, old.y + share * step.y, model.c + change
    # The multipliers mean nothing after a step without curvature, or if a dependent row turns out
    # slack. Then they drop nothing.
    slack = old.active & (predicted < -here.c_margin) & ~is_equality
    if program.kinks.size:
        own, norms = slice(program.constraints, None), program.kinks.norms
        slack = slack.at[own].set(
            old.active[own] & (norms(predicted[own]) > norms(here.c_margin[own]))
        )
    hold, slopes = unbounded | slack.any() | (share < 1), abs(model.normals)
    zero = jnp.where(hold, -jnp.inf, jnp.where(keep_weak, -ZERO_MULTIPLIER, ZERO_MULTIPLIER))
    # A multiplier's largest term in the gradient, as a multiple of the noise there.
    clarity = slopes.holding(
        jnp.where(slopes.entries > 0, slopes.entries / slopes.by_column(model.noise), 0)
    ).max(1)
    stays = old.active & ~slack & (hold | (_in_noise(y, clarity) > zero))
    active = is_equality | stays | (model.c + share * change > here.c_margin)
    kept = jnp.where(is_equality, y, jnp.where(stays, y.clip(min=0), 0))
    new = old._replace(x=x, y=kept, active=active)

    tied, bound = None, program.without_kinks(stays & ~is_equality)
    weak = (bound & (_in_noise(y, clarity) <= ZERO_MULTIPLIER)).any()
    if program.peaks.size:
        new, tied = keep_leaders(
            program, old, new, y, model.c + share * change, here.c_margin, stays & (y > 0)
        )
    if program.bounded:
        pressed = hold | (old.side * step.z > zero * model.noise)
        crossed = to_side(x < box.lower - here.x_margin, x > box.upper + here.x_margin)
        side = jnp.where(old.fixed, jnp.where(pressed, old.side, 0), crossed)
        # Of two equal bounds, the one that the variable presses on moves it.
        side = jnp.where(box.movable, side, to_side(step.z < 0, ~(step.z < 0)))
        new = new._replace(x=box.clip(x), side=side)
        weak |= (old.fixed & box.movable & (side * step.z <= ZERO_MULTIPLIER * model.noise)).any()
    if program.kinks.size:
        pull = jnp.where(slack, predicted, y)
        result = _switch(program, here, weights, new, y, pull, slack, clarity, zero)
    else:
        result = Move(new, jnp.array(True), program.relaxed()(new.x), weak)
    same = (result.point.active == old.active).all() & ((new.side == old.side) | ~box.movable).all()
    return result._replace(settled=result.settled & same, weak=result.weak | weak, tied=tied)


def _longest(program: Program, box: Box, here: Iterate, step: Step, change: Array) -> Array:
    """The ratio test of the primal method (Nocedal and Wright, section 16.5): the share of the
    step that just crosses the first constraint, bound or convex kink."""
    point, room, margin = here.point, -here.model.c, here.c_margin
    if (weights := here.model.kink_weights) is not None:
        kinks, own, slope = program.kinks, program.constraints, cast(Array, point.slope)
        side = jnp.where(kinks.norms(slope) > 0, slope, kinks.directions(-room[own:]))
        change = change.at[own:].set(-kinks.total(side * change[own:]) * (weights > 0))
        room = room.at[own:].set(kinks.norms(room[own:]))
        margin = margin.at[own:].set(kinks.norms(margin[own:]))
    shares = jnp.where(point.active | (change <= 0), 1, (room.clip(min=0) + 2 * margin) / change)
    if program.bounded:
        gaps = jnp.where(step.x > 0, box.upper - point.x, point.x - box.lower) + 2 * here.x_margin
        shares = jnp.concatenate([shares, positive_or(gaps / jnp.abs(step.x), 1)])
    return jnp.min(shares, initial=1)


def _switch(
    program: Program,
    here: Iterate,
    weights: Array,
    new: Point,
    y: Array,
    pull: Array,
    slack: Array,
    clarity: Array,
    zero: Array,
) -> Move:
    """A convex kink that the step crosses becomes active, and any other changes its side. An
    active one whose multiplier is too large leaves in the direction of `pull`."""
    kinks, old, own = program.kinks, here.point, slice(program.constraints, None)
    z, was_active, slope = here.model.c[own], old.active[own], cast(Array, old.slope)
    margin, clarity = kinks.norms(here.c_margin[own]), kinks.norms(clarity[own])
    free = ~was_active & (kinks.norms(slope) == 0)
    side, scalar = jnp.where(free, kinks.directions(z), slope), kinks.widths == 1

    # A rounded kink, as of max(z, 0)², has no positive weight beyond the crossing.
    piece = program.on(old.active, jnp.where(scalar, side, slope))
    rows, weight = piece.weigh(new.x, jnp.concatenate([weights, y]))
    after, strength = rows[-kinks.size :], _in_noise(weight, clarity)
    room = _in_noise(weight - kinks.norms(y[own]), clarity)
    stays = was_active & ~slack[own] & ((zero == -jnp.inf) | (room > zero))
    crossed = ~was_active & (kinks.total(side * after) < -margin)
    undecided = free & (kinks.norms(z) <= margin)
    caught = (crossed | undecided) & (strength > ZERO_MULTIPLIER)
    active, on_it = stays | caught, kinks.norms(after) <= margin

    def or_any(direction: Array) -> Array:
        return kinks.directions(
            jnp.where(kinks.norms(direction) > 0, direction, generic_direction(z))
        )

    weightless = ~(jnp.abs(strength) > ZERO_MULTIPLIER)
    slope = jnp.select(
        [active, was_active, crossed, on_it, scalar & ~weightless],
        [0, or_any(pull[own]), 0, or_any(side), side],
    )
    multipliers = jnp.select([stays, caught], [y[own], weight * side])
    # What cancels to round-off is zero, so that a sparse solution is exactly so.
    x = jnp.where(jnp.abs(new.x) <= _CANCELLED * jnp.abs(old.x) * jnp.finfo(z.dtype).eps, 0, new.x)
    x = jnp.where((program.lower < 0) & (program.upper > 0), x, new.x)
    new = Point(x, new.y.at[own].set(multipliers), new.active.at[own].set(active), new.side, slope)
    doubtful = on_it & ~active & (clarity > 0)
    settled = ~(undecided | (crossed & ~free)).any()
    concave = doubtful & (strength < -ZERO_MULTIPLIER)
    weak = (stays & (room <= ZERO_MULTIPLIER)).any()
    return Move(new, settled, rows, weak, concave, doubtful & weightless)


def other_sides(program: Program, arrived: Move, tried: Array) -> tuple[Point, Array]:
    """The next piece that meets at this point, in Gray's order, and whether one is left.

    A minimum must be one on each. If the active rows are independent, the first shows a concave
    kink to be none.
    """
    point, concave, weightless = arrived.point, arrived.concave, arrived.weightless
    turn, classes = (tried + 1) & -(tried + 1), jnp.array(0)  # `turn` is the lowest bit set
    if concave is not None and weightless is not None:
        numbers = jnp.cumsum(concave & program.kinks.is_first)
        classes = jnp.maximum(numbers[-1].clip(max=_CLASSES), weightless.any())
        turned = jnp.where(concave, 1 << (numbers - 1) % _CLASSES, weightless) == turn
        point = point._replace(slope=jnp.where(turned, -1, 1) * cast(Array, point.slope))
    if arrived.tied is not None:
        point = next_leaders(program, point, arrived.tied)
        classes = jnp.maximum(classes, arrived.tied.sum().clip(max=_CLASSES))
    return point, tried + 1 < 1 << classes


def _in_noise(multipliers: Array, clarity: Array) -> Array:
    return jnp.where(multipliers == 0, 0, multipliers * clarity)
