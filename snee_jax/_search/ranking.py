"""Compares descents and knees: which are needless, which wins, and which are tied."""

import functools

import numpy as np
from jax import Array

from .._numerics.linalg import norm
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .._runtime.arrays import xp
from .descent import Descent, centring_factor, off_centre, steepness
from .settings import SCREEN


def signature(regions: Array) -> Array:
    """A hash of each row's active set."""
    return (regions * _codes(regions.shape[-1])).sum(-1, dtype=np.int32)


@functools.lru_cache(32)
def _codes(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1, 2**31, count, dtype=np.int32)


def follows_another(descents: Descent, merged: Array) -> Array:
    """For each: whether it is on the path of one that is ahead, and has not `merged` itself."""
    best = descents.best
    # On a flat stretch, the one nearer to equal weights is ahead.
    offset = off_centre(best.position)
    value = xp.where(merged, np.inf, best.value + centring_factor(offset.dtype) * offset**2 / 2)
    index = xp.arange(value.size)
    is_ahead = (value < value[:, None]) | ((value == value[:, None]) & (index < index[:, None]))

    distance = norm(best.position - best.position[:, None])
    is_close = distance * steepness(best.landscape)[:, None] < SCREEN.same_place
    f = best.minimum.f
    sizes = xp.abs(best.minimum.tangent.f).max((1, 2))
    is_alike = norm(f - f[:, None]) <= SCREEN.same_objectives * sizes[:, None]
    regions = signature(best.region)
    return (is_ahead & is_close & is_alike & (regions == regions[:, None])).any(1)


def cannot_win(descents: Descent) -> Array:
    """For each: whether another has ended at an MCF of 1, and nearer to equal weights."""
    best = descents.best
    offset = off_centre(best.position)
    is_perfect = ~descents.running & (best.value < 10 * precision(offset.dtype).tight)
    return (is_perfect & (offset < offset[:, None])).any(1)


def winner(weights: Array, value: Array, f: Array) -> Array:
    """The row of least MCF. Among equals, the nearest to equal weights, then the least sum."""
    tolerance = precision(value.dtype)
    is_tied = (value <= value.min() + 10 * tolerance.tight) & (value < xp.inf)
    offset = xp.where(is_tied, off_centre(weights), xp.inf)
    is_tied &= offset <= offset.min() + 10 * tolerance.loose
    f = xp.where(is_tied[:, None], f, 0)
    total = xp.where(is_tied, f.sum(1), xp.inf)
    return xp.argmax(is_tied & (total <= total.min() + 10 * tolerance.tight * largest(f)))


def has_tie(value: Array, f: Array, ranges: Array) -> Array:
    """For each knee: whether another, far from it, has nearly the same MCF."""
    is_as_good = xp.abs(value - value[:, None]) <= np.log1p(SCREEN.tied_mcf).item()
    is_far = (xp.abs(f - f[:, None]) > SCREEN.tied_distance * ranges) & (ranges > 0)
    return (is_as_good & is_far.any(2)).any(1)
