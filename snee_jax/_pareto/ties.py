"""Breaks the ties that a weight of zero leaves.

A trace of weight on the ignored objectives picks the minimiser that is best in them. A last solve
from there, without the trace, moves nothing that it ignores. `tilt` and `settle` take rows too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.precision import precision
from .._runtime.arrays import xp
from .._runtime.chunks import rowwise
from .._runtime.control import select
from .._runtime.trees import frozen
from .._solver import Minimum, Point
from .implicit import shielded
from .smooth import ActiveSet, Smooth, active_set, block_size, with_derivatives

# Removing the trace gains in the weighted sum a fair share of what it loses in the traced terms.
# With less than this share, the solver has started afresh and lost the tie-break for nothing.
_LEAST_GAIN = 1e-3
# A descent method cannot see which constraints a mere trace presses on. So the trace starts large,
# and falls in this many steps, which Newton's method can follow.
RUNGS = 3


class Settled(NamedTuple):
    """A minimum, and the problem from which it takes its derivatives.

    A minimiser that is not unique has none of its own. It takes those of the solution with the
    trace, which is unique and lies beside it. Otherwise these are its own weights and point.
    """

    minimum: Minimum
    twin_weights: Array
    twin: Point


def reported(program: Program, rows: Settled) -> tuple[Array, Array]:
    """For each row: x, and the objectives in the user's units, with their derivatives."""
    return _reported(program, rows, block_size(program))


@rowwise(light=True)
def _reported(program: Program, row: Settled) -> tuple[Array, Array]:
    def report(program: Program, row: Settled) -> tuple[Array, Array]:
        point = row.minimum.point
        problem = ActiveSet(frozen(program), row.twin_weights, point)
        exact = Smooth(problem, point[:2], point[:2])
        x, f = exact.reported_x(), exact.reported_f()
        if not program.differentiated:
            return x, f
        twin = with_derivatives(active_set(program, row.twin_weights, row.twin))
        return moving_like(x, twin.reported_x()), moving_like(f, twin.reported_f())

    return shielded(report, row.minimum.success, program, row)


def checked_status(program: Program, rows: Settled) -> Array:
    """See `ActiveSet.checked`."""
    if not program.is_restated:
        return rows.minimum.status
    return _checked_status(program, rows, block_size(program))


@rowwise(light=True)
def _checked_status(program: Program, row: Settled) -> Array:
    return ActiveSet(program, row.twin_weights, row.minimum.point).checked(row.minimum).status


def moving_like(value: Array, twin: Array) -> Array:
    """`value`, with the derivatives of `twin`."""
    return frozen(value) + jnp.where(jnp.isfinite(twin), twin - frozen(twin), 0)


def tilt(weights: Array, ranges: Array, rung: Array | int = RUNGS - 1) -> Array:
    """`weights`, with a trace in place of each zero. `ranges` must be positive."""
    share = precision(weights.dtype).loose ** xp.asarray((rung + 1) / RUNGS, weights.dtype)
    trace = share * (weights * ranges).sum(-1, keepdims=True) / ranges
    return xp.where(weights > 0, weights, trace)


def settle(
    weights: Array, traced: Array, ranges: Array, known: Minimum, tilted: Minimum, exact: Minimum
) -> tuple[Settled, Array]:
    """Chooses between `tilted`, solved at the `traced` weights, and `exact`, solved from there.

    `known` is any solution at `weights`. It stands if the tie-break has failed, and the second
    result says that it has not.
    """
    share = precision(weights.dtype).loose
    trace = traced - weights
    change = exact.f - tilted.f
    gain = -(weights * change).sum(-1)
    loss = (trace * change).sum(-1)
    drifted = (loss > share**0.5 * (trace * ranges).max(-1)) & (gain < _LEAST_GAIN * loss)
    chosen = select(tilted.success & known.success & (drifted | ~exact.success), tilted, exact)

    excess = (weights * (chosen.f - known.f)).sum(-1) - known.error
    usable = chosen.success & ~(known.success & (excess > share * (weights * ranges).sum(-1)))
    minimum = select(usable, chosen, known)
    tied = usable & tilted.success & (drifted | ~exact.success | exact.maybe_tied)
    twin = select(tied, (traced, tilted.point), (weights, minimum.point))
    return Settled(minimum, *twin), usable
