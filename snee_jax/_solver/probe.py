"""Looks for a lower point where the derivatives cannot tell."""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest
from .._runtime.control import when
from .newton import NewtonState
from .point import Box, Point
from .starts import SMALL

_STEP = 1e-2  # of a variable's magnitude, along a degenerate direction
_NOISE = 100  # times round-off: the least gain that a probe believes
_PENALTY = 2  # times a multiplier; above 1 the penalty is exact


def for_lower_point(
    program: Program,
    box: Box,
    weights: Array,
    point: Point,
    state: NewtonState,
    origin: Array,
    is_early: Array,
) -> tuple[Array, Array]:
    """Whether a point near Newton's result is lower, and the lowest that was tried.

    Flat directions are tried only while it `is_early`, since they may go on for ever.
    """
    found = (jnp.array(False), point.x)
    if not program.convex:
        found = when(
            state.converged & (state.degenerate != 0).any() & is_early,
            lambda: _along_degenerate(program, box, weights, point, state, origin),
            found,
        )
    if program.rough or (program.piece is not None and not program.convex):
        found = when(
            state.converged & ~found[0] & (program.rough | (state.pieces > 0)),
            lambda: _all_around(program, box, weights, point, state),
            found,
        )
    return found


def _along_degenerate(
    program: Program, box: Box, weights: Array, point: Point, state: NewtonState, origin: Array
) -> tuple[Array, Array]:
    """Tries both ways along a direction without curvature, as at the origin of x³ or −x⁴.

    A variable without effect also goes back to its start, in case its gradient has underflowed.
    """
    x = point.x
    has_no_effect = state.degenerate == 1
    direction = jnp.where(has_no_effect, generic_direction(x), state.degenerate)
    step = _STEP * box.magnitude(x) * direction / largest(direction)
    trials = box.clip(jnp.stack([x + step, x - step, jnp.where(has_no_effect, origin, x)]))

    rows = jax.vmap(program)(trials)
    given = program.is_given
    allowed = (point.active | ~given | (rows[:, program.q :] <= 0)).all(1)
    gain = dot(state.rows - rows, jnp.concatenate([weights, given * point.y]))
    return _best(trials, jnp.where(allowed, gain, 0), weights, point, state)


def _all_around(
    program: Program, box: Box, weights: Array, point: Point, state: NewtonState
) -> tuple[Array, Array]:
    """Tries short steps every way: for a jump, or a kink that is concave or is not followed."""
    x = point.x
    q = program.q
    tolerance = precision(weights.dtype)
    directions = jnp.stack([generic_direction(x), jnp.ones_like(x)])
    if program.n <= SMALL:
        directions = jnp.vstack([directions, jnp.eye(program.n, dtype=x.dtype)])
    steps = tolerance.eps ** (1 / 3) * box.magnitude(x) * directions
    trials = box.clip(jnp.vstack([x, x + steps, x - steps]))

    def merit(x: Array) -> Array:
        rows = program(x)
        excess = jnp.where(program.is_equality, jnp.abs(rows[q:]), rows[q:].clip(min=0))
        price = _PENALTY * program.is_given * jnp.abs(point.y)
        forbidden = (program.is_given & ~point.active & (excess > 0)).any()
        return jnp.where(forbidden, jnp.inf, dot(weights, rows[:q]) + dot(price, excess))

    values = jax.vmap(merit)(trials)
    gain = jnp.nan_to_num(values[0] - values - program.noisy * state.value_error, nan=0, posinf=0)
    return _best(trials, gain, weights, point, state)


def _best(
    trials: Array, gain: Array, weights: Array, point: Point, state: NewtonState
) -> tuple[Array, Array]:
    """Whether any trial gains more than round-off, and the one that gains most."""
    tolerance = precision(weights.dtype)
    coefficients = jnp.concatenate([weights, point.y])
    noise = _NOISE * tolerance.roundoff * dot(jnp.abs(coefficients), jnp.abs(state.rows))
    return gain.max() > noise + tolerance.flat * state.objective_scale, trials[gain.argmax()]
