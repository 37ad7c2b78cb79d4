"""Which points beat which."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._results import Status
from .._runtime.chunks import walk
from .._runtime.trees import frozen, take
from .._solver import Box, Minimum, beats


def is_dominated(f: Array, rivals: Array, usable: Array) -> Array:
    """Whether some usable rival is clearly better in one objective and no worse in any."""
    return _compare(f, rivals, usable, lambda _, lead, noise: (lead > 100 * noise).any(1))


def mark_dominated(f: Array, status: Array) -> Array:
    """Sets DOMINATED on each successful row that another beats, or an earlier one repeats."""
    earlier = jnp.arange(len(f))

    def wins(row: Array, lead: Array, noise: Array) -> Array:
        return (lead > 100 * noise).any(1) | ((earlier < row) & (lead <= noise).all(1))

    solved = status == Status.SUCCESS
    return jnp.where(solved & _compare(f, f, solved, wins), Status.DOMINATED, status).astype(
        jnp.int32
    )


def mark_crowded(places: Array, is_end: Array, status: Array) -> Array:
    """Sets DOMINATED on all rows but one near each target. The targets beyond the front's rim all
    lead to that rim, and would crowd it. `places` are in steps of their lattice."""
    places -= places.min(1, keepdims=True)
    if places.shape[1] == 2:  # its lattice may miss the centre, but not the ends
        places = (places[:, :1] - places[:, 1:]) + places.max(where=is_end[:, None], initial=0)
    cells, solved, index = jnp.round(places), status == Status.SUCCESS, jnp.arange(len(places))
    offset = jnp.where(is_end, -1, jnp.abs(places - cells).sum(1))

    def crowded(_: None, row: Array) -> tuple[None, Array]:
        nearer = (offset < offset[row]) | ((offset == offset[row]) & (index < row))
        return None, (solved & nearer & (cells == cells[row]).all(1)).any()

    dropped = solved & ~is_end & walk(crowded, None, index, 64)
    return jnp.where(dropped, Status.DOMINATED, status).astype(jnp.int32)


def _compare(f: Array, rivals: Array, usable: Array, wins: Any) -> Array:
    f, rivals, tolerance = frozen(f), frozen(rivals), precision(f.dtype)
    most = jnp.max(rivals, 0, where=usable[:, None], initial=-jnp.inf)
    least = jnp.min(rivals, 0, where=usable[:, None], initial=jnp.inf)
    noise = tolerance.flat * (most - least) + tolerance.roundoff * jnp.maximum(most, -least)

    def beaten(_: None, row: Array) -> tuple[None, Array]:
        lead = f[row] - rivals
        return None, (usable & (lead >= -noise).all(1) & wins(row, lead, noise)).any()

    return walk(beaten, None, jnp.arange(len(f)), 64)


def lowest(minima: Minimum, weights: Array) -> Array:
    """Which of these minima is best at `weights`."""
    return jnp.argmin(jnp.where(minima.success, dot(minima.f, weights), jnp.inf))


def find_rival(box: Box, minima: Minimum, weights: Array, own: Minimum) -> tuple[Array, Array]:
    """The same, and whether it disproves `own` as the least weighted sum."""
    index = lowest(minima, weights)
    return index, beats(box, weights, take(minima, index), own)
