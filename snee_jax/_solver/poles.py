"""Tells whether a solve has ended on a pole, or on its far side.

Many formulas, such as the variance of a feedback loop, mean something only up to a pole, and come
back from −∞ beyond it. The weighted sum then has no least value at all, and the minima that its
author meant are those on the side of `x0`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.precision import precision
from .._numerics.vectors import positive_or
from .._runtime.control import loop
from .minimum import Minimum
from .point import Box

_INTERVALS = 32


class _Zoom(NamedTuple):
    """An interval on the way, in shares of it that are counted back from its end."""

    first: Array
    width: Array
    ends: Array  # the program's rows there
    sizes: Array  # of the objectives, over the whole way
    jump: Array  # the largest change across it, in those sizes
    grows: Array


def is_beyond_pole(program: Program, box: Box, minimum: Minimum, needed: Array) -> Array:
    """Zooms in on the place between `x0` and the minimum where some objective changes most. At a
    pole that change grows as the interval shrinks."""
    x, q, tolerance = minimum.point.x, program.q, precision(program.dtype)
    back, steps = box.clip(program.x0) - x, np.linspace(0, 1, _INTERVALS + 1, dtype=x.dtype)

    def zoom(last: _Zoom) -> _Zoom:
        shares = last.first + last.width * steps
        rows = jax.vmap(program)(x + shares[:, None] * back)
        rows = jnp.where(shares[:, None] == 0, minimum.rows, rows)
        geometric_mean = jnp.exp(jnp.log(positive_or(jnp.abs(rows[:, :q]), 1)).mean(0))
        sizes = jnp.where(last.width == 1, geometric_mean, last.sizes)
        jumps = positive_or(jnp.abs(jnp.diff(rows[:, :q], axis=0)) / sizes, 0).max(1)
        index, width = jumps.argmax(), last.width / _INTERVALS
        ends = jax.lax.dynamic_slice_in_dim(rows, index, 2)
        return _Zoom(shares[index], width, ends, sizes, jumps[index], jumps[index] > last.jump / 2)

    def goes_on(at: _Zoom) -> Array:
        return needed & at.grows & (at.width > tolerance.loose)

    zero, ends = jnp.zeros((), x.dtype), jnp.stack([minimum.rows] * 2)
    last = loop(goes_on, zoom, _Zoom(zero, zero + 1, ends, minimum.f, zero, needed), needed)
    is_deep = last.grows & (last.ends[:, :q] < -last.sizes / tolerance.loose**0.5).any()
    # A pole that the constraints rule out is no reason to doubt the minima beyond it.
    return is_deep & program.is_met(last.ends[0, q:], program.is_equality * tolerance.loose)
