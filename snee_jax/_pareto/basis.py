"""Makes a dependent active set independent, so that its derivative is a one-sided one.

At a degenerate vertex more constraints hold than there are variables to fix, and their multipliers
are not unique. The solution then has only one-sided derivatives. Each belongs to a *basis*: an
independent part of the active set whose multipliers alone have the right signs.

So the multipliers move along a direction that changes no equation, until one of them reaches its
limit, and that constraint leaves. This repeats until the rest are independent, as in the crossover
of Megiddo (1991).
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot, row_basis
from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest, positive_or
from .._runtime.control import loop
from .._solver import Box, Point
from .._solver.model import Model


class _Pivots(NamedTuple):
    running: Array
    active: Array
    side: Array
    y: Array  # for rows of norm 1
    z: Array  # the bounds' multipliers, likewise


def with_basic_multipliers(program: Program, box: Box, model: Model, point: Point) -> Point:
    """The same x, with an active set that is a basis. `model` is that of `point`."""
    length = box.magnitude(point.x)
    rows, norms = _unit_rows(model, length)
    least, most = (limit * norms for limit in _limits(program, model, point))
    negligible = precision(program.dtype).rank

    def pivot(last: _Pivots) -> _Pivots:
        # A direction of the multipliers that the free variables do not feel.
        fixed = last.side != 0
        held = jnp.where(last.active[:, None] & ~fixed, rows, 0)
        # As in the solver, the rows that are held most firmly make the basis.
        firmness = jnp.abs(last.y) / positive_or(largest(last.y), 1)
        basis, mix = row_basis(held, 1e-2 + firmness)
        is_dependent = last.active & ~(mix != 0).any(0)
        surplus = is_dependent * jnp.abs(generic_direction(last.y))
        dy = dot(dot(basis, dot(surplus, held)), mix) - surplus
        dz = jnp.where(fixed & box.movable, -dot(dy, rows), 0)

        # The ratio test, both ways, for the rows and then the bounds.
        value = jnp.concatenate([last.y, last.side * last.z])
        change = jnp.concatenate([dy, last.side * dz]) * jnp.array([[1], [-1]])
        lower = jnp.pad(least, (0, program.n))
        upper = jnp.pad(most, (0, program.n), constant_values=jnp.inf)
        room = jnp.where(change > 0, upper - value, value - lower).clip(min=0)
        steps = jnp.where(jnp.abs(change) > negligible, room / jnp.abs(change), jnp.inf)
        goes_back = steps[0].min() == jnp.inf
        steps = jnp.where(goes_back, steps[1], steps[0])

        # Equalities that repeat each other stop no step, and do no harm.
        moves = last.running & (steps.min() < jnp.inf)
        step = jnp.where(moves, jnp.where(goes_back, -1, 1) * steps.min(), 0)
        leaves = moves & (jnp.arange(steps.size) == steps.argmin())
        return _Pivots(
            running=moves,
            active=last.active & ~leaves[: program.m],
            side=jnp.where(leaves[program.m :], 0, last.side),
            y=last.y + step * dy,
            z=last.z + step * dz,
        )

    z = jnp.where(point.fixed, -model.gradient * length, 0)
    is_finite = jnp.isfinite(rows).all()
    first = _Pivots(is_finite, point.active, point.side, point.y * norms, z)
    last = loop(lambda pivots: pivots.running, pivot, first, is_finite)

    slope = point.slope
    if program.kinks.size:  # a kink leaves to the side that its multiplier presses on
        has_left = (point.active & ~last.active)[program.kink_rows]
        slope = jnp.where(has_left, jnp.sign(last.y[program.kink_rows]), cast(Array, slope))
    return Point(point.x, jnp.where(last.active, last.y / norms, 0), last.active, last.side, slope)


def is_vertex(box: Box, model: Model, point: Point) -> Array:
    """Whether the active constraints alone determine x."""
    if not point.y.size:
        return point.fixed.all()
    rows, _ = _unit_rows(model, box.magnitude(point.x))
    held = jnp.where(point.active[:, None] & ~point.fixed, rows, 0)
    basis, _ = row_basis(held, jnp.ones_like(point.y))
    return (basis != 0).any(1).sum() == (~point.fixed).sum()


def _unit_rows(model: Model, length: Array) -> tuple[Array, Array]:
    """The Jacobian for variables of these lengths, with rows of norm 1, and their norms before."""
    norms = positive_or(model.jacobian.row_norms(length), 1)
    return model.jacobian.scaled(1 / norms, length).entries, norms


def _limits(program: Program, model: Model, point: Point) -> tuple[Array, Array]:
    """The least and the largest value of each row's multiplier."""
    most = jnp.full_like(point.y, jnp.inf)
    is_inequality = jnp.arange(program.m) < program.inequalities
    least = jnp.where(is_inequality, 0, -most)
    if model.kink_weights is not None:
        weights = jnp.where(program.kinks.widths == 1, model.kink_weights, jnp.inf)
        most = most.at[program.kink_rows].set(weights)
        least = least.at[program.kink_rows].set(-weights)
    return least, most
