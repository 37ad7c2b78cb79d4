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
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import positive_or
from .._results import Status
from .._runtime.control import loop
from .minimum import Effort, Minimum
from .point import Box

_INTERVALS = 32  # into which each zoom cuts the way


class _Zoom(NamedTuple):
    """An interval on the way from the minimum to `x0`, in shares of that way."""

    first: Array
    width: Array
    ends: Array  # the program's rows there
    sizes: Array  # of the objectives, over the whole way
    jump: Array  # the largest change across it, in those sizes
    grows: Array  # that change has not fallen with the width, as a smooth one would


def short_of_poles(
    program: Program, box: Box, weights: Array, result: Minimum, effort: Effort
) -> Minimum:
    """Makes a minimum on or beyond a pole UNBOUNDED. A failure there bounds nothing."""
    # On a pole the value is all round-off, and so Newton's method finds nothing to improve.
    value = dot(weights, result.f)
    is_noise = (value < 0) & (precision(value.dtype).loose * -value < result.error)
    is_suspect = (effort.may_give_up | effort.is_global | is_noise) & (result.error < jnp.inf)
    is_beyond = _is_beyond_pole(program, box, result, is_suspect)
    return result._replace(
        status=jnp.where(is_beyond & result.success, Status.UNBOUNDED, result.status),
        error=jnp.where(is_beyond, jnp.inf, result.error),
    )


def _is_beyond_pole(program: Program, box: Box, minimum: Minimum, needed: Array) -> Array:
    """Zooms in on the place between the minimum and `x0` where some objective changes most.

    At a pole that change grows as the interval shrinks.
    """
    x = minimum.point.x
    q = program.q
    tolerance = precision(program.dtype)
    way = box.clip(program.x0) - x
    steps = np.linspace(0, 1, _INTERVALS + 1, dtype=x.dtype)

    def zoom(last: _Zoom) -> _Zoom:
        shares = last.first + last.width * steps
        rows = jax.vmap(program)(x + shares[:, None] * way)
        rows = jnp.where(shares[:, None] == 0, minimum.rows, rows)
        geometric_mean = jnp.exp(jnp.log(positive_or(jnp.abs(rows[:, :q]), 1)).mean(0))
        sizes = jnp.where(last.width == 1, geometric_mean, last.sizes)
        jumps = positive_or(jnp.abs(jnp.diff(rows[:, :q], axis=0)) / sizes, 0).max(1)
        index = jumps.argmax()
        return _Zoom(
            first=shares[index],
            width=last.width / _INTERVALS,
            ends=jax.lax.dynamic_slice_in_dim(rows, index, 2),
            sizes=sizes,
            jump=jumps[index],
            grows=jumps[index] > last.jump / 2,
        )

    def goes_on(at: _Zoom) -> Array:
        return needed & at.grows & (at.width > tolerance.loose)

    zero = jnp.zeros((), x.dtype)
    whole = _Zoom(zero, zero + 1, jnp.stack([minimum.rows] * 2), minimum.f, zero, needed)
    last = loop(goes_on, zoom, whole, needed)
    is_deep = last.grows & (last.ends[:, :q] < -last.sizes / tolerance.loose**0.5).any()
    # A pole that the constraints rule out is no reason to doubt the minima beyond it.
    return is_deep & program.is_met(last.ends[0, q:], program.is_equality * tolerance.loose)
