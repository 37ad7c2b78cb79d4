"""Breaks the ties that a weight of zero leaves.

A trace of weight on the ignored objectives picks the minimiser that is best in them. A last solve
from there, without the trace, moves nothing that it ignores.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._runtime.control import select
from .._runtime.trees import frozen
from .._solver import Minimum, Point
from .implicit import shielded
from .smooth import ActiveSet, Smooth, active_set, with_derivatives

# Removing the trace gains in the weighted sum a fair share of what it loses in the traced terms.
# With less than this share, the solver has started afresh and lost the tie-break for nothing.
_LEAST_GAIN = 1e-3
# A descent method cannot see which constraints a mere trace presses on. So the trace starts large,
# and falls in this many steps, which Newton's method can follow.
RUNGS = 3


class Settled(NamedTuple):
    """A minimiser that is not unique has no derivative. Its tie-broken twin lends it one."""

    minimum: Minimum
    twin_weights: Array
    twin: Point

    def status(self, program: Program) -> Array:
        return (
            ActiveSet(program, self.twin_weights, self.minimum.point).checked(self.minimum).status
        )

    def moving(self, program: Program) -> tuple[Array, Array]:
        """x, and the objectives in the user's units, with their derivatives."""

        def report(program: Program, row: "Settled") -> tuple[Array, Array]:
            point = row.minimum.point
            problem = ActiveSet(frozen(program), row.twin_weights, point)
            exact = Smooth(problem, point[:2], point[:2])
            x, f = exact.reported_x(), exact.reported_f()
            if not program.differentiated:
                return x, f
            twin = with_derivatives(active_set(program, row.twin_weights, row.twin))
            return moving_like(x, twin.reported_x()), moving_like(f, twin.reported_f())

        return shielded(report, self.minimum.success, program, self)


def moving_like(value: Array, twin: Array) -> Array:
    return frozen(value) + jnp.where(jnp.isfinite(twin), twin - frozen(twin), 0)


def tilt(weights: Array, ranges: Array, rung: Array | int = RUNGS - 1) -> Array:
    """`weights`, with a trace in place of each zero. `ranges` must be positive."""
    share = precision(weights.dtype).loose ** jnp.asarray((rung + 1) / RUNGS, weights.dtype)
    trace = share * dot(weights, ranges) / ranges
    return jnp.where(weights > 0, weights, trace)


def settle(
    weights: Array, traced: Array, ranges: Array, known: Minimum, tilted: Minimum, exact: Minimum
) -> tuple[Settled, Array]:
    """Chooses between `tilted`, solved at the `traced` weights, and `exact`, solved from there.

    `known` is any solution at `weights`. It stands if the tie-break has failed, and the second
    result says that it has not.
    """
    trace, unit = precision(weights.dtype).loose, dot(weights, ranges)
    change = exact.f - tilted.f
    gain, loss = -dot(weights, change), dot(traced - weights, change)
    drifted = (loss > trace**0.5 * ((traced - weights) * ranges).max()) & (
        gain < _LEAST_GAIN * loss
    )
    chosen = select(tilted.success & known.success & (drifted | ~exact.success), tilted, exact)
    excess = dot(weights, chosen.f - known.f) - known.error
    usable = chosen.success & ~(known.success & (excess > trace * unit))
    minimum = select(usable, chosen, known)
    tied = usable & tilted.success & (drifted | ~exact.success | exact.maybe_tied)
    twin = select(tied, (traced, tilted.point), (weights, minimum.point))
    return Settled(minimum, *twin), usable
