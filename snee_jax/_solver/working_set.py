"""What enters and leaves the working set after a Newton step.

This is the primal-dual active-set update of Hintermüller, Ito and Kunisch (2002). Every constraint
that the step violates enters, and every member whose multiplier is not positive leaves. `kinks.py`
and `max_terms.py` have the rules for those rows.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.vectors import positive_or
from .kinks import Undecided, switch_kinks
from .max_terms import keep_active_indices
from .multipliers import DropRule, in_noise, row_precision
from .newton_step import Iterate, Step
from .point import Box, Point, to_side
from .settings import NEWTON


class Move(NamedTuple):
    point: Point  # after the step, with its new working set
    rows: Array  # at the new x, on the old piece
    is_settled: Array  # the working set is as it was
    is_weak: Array  # some member could leave it at no cost
    undecided: Undecided


def take_step(
    program: Program,
    box: Box,
    here: Iterate,
    weights: Array,
    step: Step,
    keeps_weak: Array | bool,
    has_ratio_test: Array | bool,
) -> Move:
    """Takes the step, or with the ratio test as much as stays feasible, and updates the set."""
    old = here.point
    change = here.model.jacobian.times(step.x)
    share = jnp.where(has_ratio_test, _ratio_test(program, box, here, step, change), 1)
    x = old.x + share * step.x
    y = old.y + share * step.y
    c = here.model.c + share * change

    # A dependent row is left out of the equations, so the whole step may leave it slack.
    predicted = here.model.c + change
    is_slack = _is_slack(program, here, predicted)
    # The multipliers mean nothing then, nor after a ray or a part of a step.
    rule = DropRule(~(is_slack.any() | step.is_ray | (share < 1)), keeps_weak)

    clarity = row_precision(here.model)
    strength = in_noise(y, clarity)
    stays = old.active & ~is_slack & rule.keeps(strength)
    new = old._replace(
        x=x,
        y=jnp.where(program.is_equality, y, jnp.where(stays, y.clip(min=0), 0)),
        active=program.is_equality | stays | (c > here.c_margin),
    )
    is_inequality = program.without_kinks(~program.is_equality)
    is_weak = (stays & is_inequality & (strength <= NEWTON.zero_multiplier)).any()

    tied = None
    if program.max_terms.size:
        new, tied = keep_active_indices(program, old, new, y, c, here.c_margin, stays & (y > 0))
    if program.bounded:
        side, has_weak_bound = _sides(box, here, step, x, rule)
        new = new._replace(x=box.clip(x), side=side)
        is_weak |= has_weak_bound

    if program.kinks.size:
        pull = jnp.where(is_slack, predicted, y)
        switch = switch_kinks(program, here, weights, new, y, pull, is_slack, clarity, rule)
        undecided = Undecided(switch.concave, switch.weightless, tied)
        move = Move(switch.point, switch.rows, switch.is_settled, switch.is_weak, undecided)
    else:
        rows = program.relaxed()(new.x)
        move = Move(new, rows, jnp.array(True), jnp.array(False), Undecided(None, None, tied))

    has_same_rows = (move.point.active == old.active).all()
    has_same_bounds = ((new.side == old.side) | ~box.movable).all()
    return move._replace(
        is_settled=move.is_settled & has_same_rows & has_same_bounds,
        is_weak=move.is_weak | is_weak,
    )


def _is_slack(program: Program, here: Iterate, c: Array) -> Array:
    """The inequalities and kinks of the working set that these values of c do not hold at zero."""
    is_off = (c < -here.c_margin) & ~program.is_equality
    if program.kinks.size:
        rows = program.kink_rows
        norms = program.kinks.norms
        is_off = is_off.at[rows].set(norms(c[rows]) > norms(here.c_margin[rows]))
    return here.point.active & is_off


def _sides(box: Box, here: Iterate, step: Step, x: Array, rule: DropRule) -> tuple[Array, Array]:
    """The bound that fixes each variable from now on, and whether any is only weakly active."""
    old = here.point
    noise = here.model.noise
    stays = rule.keeps(old.side * step.z, noise)
    crossed = to_side(x < box.lower - here.x_margin, x > box.upper + here.x_margin)
    side = jnp.where(old.fixed, jnp.where(stays, old.side, 0), crossed)
    # Of two equal bounds, the one that the variable presses on moves it.
    side = jnp.where(box.movable, side, to_side(step.z < 0, ~(step.z < 0)))
    is_weak = old.fixed & box.movable & (side * step.z <= NEWTON.zero_multiplier * noise)
    return side, is_weak.any()


def _ratio_test(program: Program, box: Box, here: Iterate, step: Step, change: Array) -> Array:
    """The share of the step that just crosses the first constraint, bound or convex kink.

    `change` is A dx. See Nocedal and Wright, section 16.5.
    """
    point = here.point
    room = -here.model.c
    margin = here.c_margin
    if (weights := here.model.kink_weights) is not None:
        # The room of a kink is ‖z‖, and its change is the rate at which that falls.
        kinks = program.kinks
        rows = program.kink_rows
        slope = cast(Array, point.slope)
        side = jnp.where(kinks.norms(slope) > 0, slope, kinks.directions(-room[rows]))
        change = change.at[rows].set(-kinks.total(side * change[rows]) * (weights > 0))
        room = room.at[rows].set(kinks.norms(room[rows]))
        margin = margin.at[rows].set(kinks.norms(margin[rows]))
    shares = jnp.where(point.active | (change <= 0), 1, (room.clip(min=0) + 2 * margin) / change)
    if program.bounded:
        gaps = jnp.where(step.x > 0, box.upper - point.x, point.x - box.lower) + 2 * here.x_margin
        shares = jnp.concatenate([shares, positive_or(gaps / jnp.abs(step.x), 1)])
    return jnp.min(shares, initial=1)
