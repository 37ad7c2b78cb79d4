"""Starts in x, spread over the box."""

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.vectors import generic_direction, latin_hypercube
from .point import Box, Point, cold_start

SMALL = 64  # variables: up to here a problem gets restarts by default
_WIDEST = 1e4  # times the typical size: wider bounds only stand for "none"
_SPREAD = 2  # times the typical size, to each side of `x0` where there are no bounds
_GOLDEN = 0.618  # multiples of the golden ratio spread most evenly, modulo 1
_BLOCK = 4  # points of a Latin hypercube, each followed by its mirror image


def spread_x(program: Program, box: Box, index: Array) -> Array:
    """One of an endless sequence of points between the bounds, or around `x0` without any."""
    x0 = box.clip(program.x0)
    boxed = box.upper - box.lower < _WIDEST * box.typical
    lower = jnp.where(boxed, box.lower, box.clip(x0 - _SPREAD * box.typical))
    upper = jnp.where(boxed, box.upper, box.clip(x0 + _SPREAD * box.typical))
    turn, row = jnp.divmod(index // 2, _BLOCK)
    shares = jnp.asarray(latin_hypercube(_BLOCK, program.n), x0.dtype)[row]
    shares = (shares + turn.astype(x0.dtype) * _GOLDEN * generic_direction(x0)) % 1
    shares = jnp.where(index % 2, 1 - shares, shares)
    # A concave function has its minima at the vertices, and some have small basins.
    shares = jnp.where(turn % 2, jnp.round(shares), shares)
    return lower + shares * (upper - lower)


def spread_start(program: Program, box: Box, index: Array) -> Point:
    return cold_start(program, box, spread_x(program, box, index))
