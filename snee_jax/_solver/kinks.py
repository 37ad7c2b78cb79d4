"""Kinks in the working set.

A kink is ‖z‖, where z is a few rows of the program. Its *weight* is the derivative of the
Lagrangian with respect to that norm. An active kink holds z at 0, for as long as the norm of its
multiplier is below the weight. An inactive one is the smooth function slope · z. With weights that
are not negative, these are the optimality conditions of Griewank and Walther (2016).
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.vectors import generic_direction
from .._runtime.control import first_case
from .max_terms import next_active_indices
from .multipliers import DropRule, in_noise
from .newton_step import Iterate
from .point import Point
from .settings import NEWTON


class Undecided(NamedTuple):
    """Where x lies between smooth pieces without being held there. None if there are no such rows.

    Attributes:
        concave: the kinks of negative weight that x is on.
        weightless: those of no weight.
        tied: the rows that tie with the active index of a concave max term.
    """

    concave: Array | None
    weightless: Array | None
    tied: Array | None


class Switch(NamedTuple):
    point: Point
    rows: Array  # at the new x, on the old piece
    is_settled: Array  # no kink has changed its side
    is_weak: Array  # an active kink could leave at no cost
    concave: Array  # as in `Undecided`
    weightless: Array


def switch_kinks(
    program: Program,
    here: Iterate,
    weights: Array,
    new: Point,
    y: Array,
    pull: Array,
    is_slack: Array,
    precision: Array,
    rule: DropRule,
) -> Switch:
    """Sets the kinks' part of the `new` point, whose multipliers before any dropping are `y`.

    A convex kink that the step crosses becomes active, and any other changes its side. An active
    one whose multiplier is too large leaves in the direction of `pull`.
    """
    kinks = program.kinks
    rows = program.kink_rows
    old = here.point
    before = here.model.c[rows]
    was_active = old.active[rows]
    slope = cast(Array, old.slope)
    margin = kinks.norms(here.c_margin[rows])
    precision = kinks.norms(precision[rows])

    # A kink with no slope on record is on the side that z says.
    follows_z = ~was_active & (kinks.norms(slope) == 0)
    side = jnp.where(follows_z, kinks.directions(before), slope)
    is_scalar = kinks.widths == 1

    # The weights are those after the step. A rounded kink, as of max(z, 0)², has none beyond z = 0.
    piece = program.on(old.active, jnp.where(is_scalar, side, slope))
    values, weight = piece.weigh(new.x, jnp.concatenate([weights, y]))
    after = values[-kinks.size :]
    strength = in_noise(weight, precision)
    is_weightless = ~(jnp.abs(strength) > NEWTON.zero_multiplier)
    room = in_noise(weight - kinks.norms(y[rows]), precision)

    stays = was_active & ~is_slack[rows] & rule.keeps(room)
    has_crossed = ~was_active & (kinks.total(side * after) < -margin)
    had_no_side = follows_z & (kinks.norms(before) <= margin)
    enters = (has_crossed | had_no_side) & (strength > NEWTON.zero_multiplier)
    active = stays | enters
    is_on_kink = kinks.norms(after) <= margin

    def unit(direction: Array) -> Array:
        """Of this direction, or of any if it is zero."""
        is_given = kinks.norms(direction) > 0
        return kinks.directions(jnp.where(is_given, direction, generic_direction(before)))

    none = jnp.zeros_like(side)
    cases = [
        (active, none),
        (was_active, unit(pull[rows])),
        (has_crossed, none),
        (is_on_kink, unit(side)),
        (is_scalar & ~is_weightless, side),
    ]
    point = Point(
        x=_with_exact_zeros(program, old.x, new.x),
        y=new.y.at[rows].set(first_case([(stays, y[rows]), (enters, weight * side)])),
        active=new.active.at[rows].set(active),
        side=new.side,
        slope=first_case(cases),
    )
    is_undecided = is_on_kink & ~active & (precision > 0)
    return Switch(
        point=point,
        rows=values,
        is_settled=~(had_no_side | (has_crossed & ~follows_z)).any(),
        is_weak=(stays & (room <= NEWTON.zero_multiplier)).any(),
        concave=is_undecided & (strength < -NEWTON.zero_multiplier),
        weightless=is_undecided & is_weightless,
    )


def _with_exact_zeros(program: Program, old: Array, new: Array) -> Array:
    """What a step cancels to round-off is zero, so that a sparse solution is exactly so."""
    has_cancelled = jnp.abs(new) <= NEWTON.zero_ulps * jnp.abs(old) * jnp.finfo(new.dtype).eps
    return jnp.where(has_cancelled & (program.lower < 0) & (program.upper > 0), 0, new)


def next_piece(
    program: Program, point: Point, undecided: Undecided, tried: Array
) -> tuple[Point, Array]:
    """The next smooth piece that meets at this point, and whether there is one left to try.

    A minimum must be one on each. The undecided kinks are dealt into a few classes, and the classes
    change sides in the order of the Gray code, one at a time. If the active rows are independent,
    the first change already shows that a point on a concave kink is no minimum.
    """
    concave, weightless, tied = undecided
    if program.piece is None:
        return point, jnp.array(False)
    if program.quadratic:  # only a false promise of convexity leaves a concave kink there
        return point, jnp.array(False) if concave is None else concave.any()

    classes = jnp.array(0)
    if concave is not None and weightless is not None:
        numbers = jnp.cumsum(concave & program.kinks.is_first)
        classes = jnp.maximum(numbers[-1].clip(max=NEWTON.kink_classes), weightless.any())
        bits = jnp.where(concave, 1 << (numbers - 1) % NEWTON.kink_classes, weightless)
        lowest_bit = (tried + 1) & -(tried + 1)
        signs = jnp.where(bits == lowest_bit, -1, 1)
        point = point._replace(slope=signs * cast(Array, point.slope))
    if tied is not None:
        point = next_active_indices(program, point, tied)
        classes = jnp.maximum(classes, tied.sum().clip(max=NEWTON.kink_classes))
    return point, tried + 1 < 1 << classes
