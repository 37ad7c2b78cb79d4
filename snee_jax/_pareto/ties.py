"""Breaks the ties that a weight of zero leaves.

A small weight on the ignored objectives, a *perturbation*, picks the minimiser that is best in
them. A last solve from there, without the perturbation, moves nothing that it ignores. `perturbed`
and `settle` take rows too.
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
from .motion import with_moving_x
from .smooth import ActiveSet, Smooth, block_size

# A descent method cannot see which constraints a tiny weight presses on. So a perturbation starts
# large, and falls to the tolerance `loose` in this many levels, which Newton's method can follow.
LEVELS = 3
# Removing it gains in the weighted sum a fair share of what it loses in the perturbed terms. With
# less than this share, the solver has started afresh and lost the tie-break for nothing.
_LEAST_GAIN = 1e-3


class Settled(NamedTuple):
    """A minimum, and the *proxy* from which it takes its derivatives.

    A minimiser that is not unique has none of its own. Its proxy is the solution with the
    perturbation, which is unique and lies beside it. Any other minimiser is its own proxy.
    """

    minimum: Minimum
    proxy_weights: Array
    proxy: Point

    @classmethod
    def at(cls, weights: Array, minimum: Minimum) -> "Settled":
        """As its own proxy."""
        return cls(minimum, weights, minimum.point)


def share_at(level: Array) -> Array:
    """The size of a perturbation beside the weighted sum: 1e-2 at level 1, or 0.13 in float32."""
    return precision(level.dtype).loose ** (level / LEVELS)


def perturbed(weights: Array, ranges: Array, level: Array | int = LEVELS) -> Array:
    """`weights`, with a perturbation in place of each zero. `ranges` must be positive."""
    total = (weights * ranges).sum(-1, keepdims=True)
    perturbation = share_at(xp.asarray(level, weights.dtype)) * total / ranges
    return xp.where(weights > 0, weights, perturbation)


def settle(
    weights: Array,
    perturbed_weights: Array,
    ranges: Array,
    known: Minimum,
    with_perturbation: Minimum,
    without: Minimum,
) -> tuple[Settled, Array]:
    """Chooses the result of a tie-break, and says whether the tie-break has succeeded.

    Args:
        weights, perturbed_weights: the two sets of weights.
        ranges: of the objectives.
        known: any minimum at `weights`. It stands if the tie-break has failed.
        with_perturbation: the minimum at `perturbed_weights`.
        without: the minimum at `weights`, solved from there.
    """
    loose = precision(weights.dtype).loose
    perturbation = perturbed_weights - weights
    change = without.f - with_perturbation.f
    gain = -(weights * change).sum(-1)
    loss = (perturbation * change).sum(-1)
    has_drifted = (loss > loose**0.5 * (perturbation * ranges).max(-1)) & (
        gain < _LEAST_GAIN * loss
    )
    is_lost = has_drifted | ~without.success
    chosen = select(with_perturbation.success & known.success & is_lost, with_perturbation, without)

    excess = (weights * (chosen.f - known.f)).sum(-1) - known.error
    is_higher = known.success & (excess > loose * (weights * ranges).sum(-1))
    succeeded = chosen.success & ~is_higher
    minimum = select(succeeded, chosen, known)
    is_tied = succeeded & with_perturbation.success & (is_lost | without.maybe_tied)
    proxy = select(is_tied, (perturbed_weights, with_perturbation.point), (weights, minimum.point))
    return Settled(minimum, *proxy), succeeded


def reported(program: Program, rows: Settled) -> tuple[Array, Array]:
    """For each row: x, and the objectives in the user's units, with their derivatives."""
    return _reported(program, rows, block_size(program))


@rowwise(light=True)
def _reported(program: Program, row: Settled) -> tuple[Array, Array]:
    def report(program: Program, row: Settled) -> tuple[Array, Array]:
        point = row.minimum.point
        exact = Smooth(ActiveSet(frozen(program), row.proxy_weights, point), point[:2], point[:2])
        x = exact.reported_x()
        f = exact.reported_f()
        if not program.differentiated:
            return x, f
        proxy = with_moving_x(program, row.proxy_weights, row.proxy)
        return moving_like(x, proxy.reported_x()), moving_like(f, proxy.reported_f())

    return shielded(report, row.minimum.success, program, row)


def checked_status(program: Program, rows: Settled) -> Array:
    """For each row, its status after `ActiveSet.checked`."""
    if not program.is_restated:
        return rows.minimum.status
    return _checked_status(program, rows, block_size(program))


@rowwise(light=True)
def _checked_status(program: Program, row: Settled) -> Array:
    return ActiveSet(program, row.proxy_weights, row.minimum.point).checked(row.minimum).status


def moving_like(value: Array, proxy: Array) -> Array:
    """`value`, with the derivatives of `proxy`."""
    return frozen(value) + jnp.where(jnp.isfinite(proxy), proxy - frozen(proxy), 0)
