"""The small quadratic program behind each step of the search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import diagonal_of, sweep
from .._numerics.precision import precision
from .._numerics.vectors import positive_or
from .._runtime.control import loop


class _Tableau(NamedTuple):
    entries: Array  # the last column holds each basic multiplier, or else its constraint's slack
    is_basic: Array
    driven: Array  # the constraint whose multiplier is being raised
    running: Array
    pivots: Array


def complementary(matrix: Array, offset: Array) -> Array:
    """The z >= 0 with w = matrix @ z + offset >= 0 and z · w = 0, for a semidefinite matrix.

    These are the multipliers of a convex quadratic program, and this is Goldfarb and Idnani's dual
    method as pivots on a tableau: raise the multiplier of the most violated constraint until it
    holds, dropping any other multiplier that reaches zero on the way.
    """
    tolerance = precision(offset.dtype)
    index = jnp.arange(offset.size)
    scale = jax.lax.rsqrt(positive_or(diagonal_of(matrix), 1))

    def most_violated(entries: Array, is_basic: Array) -> tuple[Array, Array]:
        """That constraint, and whether any is violated."""
        slack = jnp.where(is_basic, 0, entries[:, -1])
        return jnp.argmin(slack), slack.min() < -tolerance.roundoff

    def pivot(last: _Tableau) -> _Tableau:
        entries, is_basic, driven, _, pivots = last
        column = entries[:, driven]
        is_met = (index == driven) & (column > tolerance.flat)
        blocks = jnp.where(is_basic, column < -tolerance.flat, is_met)
        # The driven multiplier's value at which each of these reaches zero.
        k = jnp.argmin(jnp.where(blocks, -entries[:, -1] / column, jnp.inf))

        # A constraint that nothing can satisfy is given up.
        its_slack = (index == driven)[:, None] & (jnp.arange(offset.size + 1) == offset.size)
        entries = jnp.where(blocks.any(), sweep(entries, k), jnp.where(its_slack, 0, entries))
        is_basic ^= blocks.any() & (index == k)
        following, is_violated = most_violated(entries, is_basic)
        is_midway = blocks.any() & (k != driven)
        running = (is_midway | is_violated) & (pivots < 2 * offset.size)
        driven = jnp.where(is_midway, driven, following)
        return _Tableau(entries, is_basic, driven, running, pivots + 1)

    entries = jnp.column_stack([matrix * scale * scale[:, None], offset * scale])
    none = jnp.zeros(offset.size, bool)
    first = _Tableau(entries, none, *most_violated(entries, none), jnp.array(0))
    last = loop(lambda tableau: tableau.running, pivot, first, first.running)
    return jnp.where(last.is_basic, last.entries[:, -1].clip(min=0) * scale, 0)
