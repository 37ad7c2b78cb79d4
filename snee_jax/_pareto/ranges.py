"""The objectives' ranges over points that happen to be known."""

from jax import Array

from .._numerics.precision import precision
from .._numerics.vectors import largest, positive_or
from .._runtime.arrays import xp

_END = 1e-2  # of each objective's range: a point this close to an end of the front is at it


def observed_ranges(f: Array, success: Array) -> Array:
    """The ranges over the successful rows; zero where they are only round-off."""
    f = xp.asarray(f)
    solved = xp.asarray(success)[:, None]
    most = xp.where(solved, f, -xp.inf).max(0)
    least = xp.where(solved, f, xp.inf).min(0)
    return xp.where(most - least > precision(f.dtype).roundoff * xp.abs(most), most - least, 0)


def units_of(f: Array, success: Array) -> Array:
    """The ranges, or failing that a positive size for each objective."""
    sizes = largest(xp.where(success[:, None], f, 0), 0)
    return positive_or(observed_ranges(f, success), positive_or(sizes, 1))


def is_at_end(f: Array, ends: Array, ranges: Array) -> Array:
    """Whether `f`, or each of its rows, is beside an end of a front that is more than a point."""
    beside = (xp.abs(f[..., None, :] - ends) <= _END * ranges) | (ranges == 0)
    return beside.all(-1).any(-1) & (ranges > 0).any()
