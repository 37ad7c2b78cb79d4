"""The small quadratic program behind each step of the search."""

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import sweep
from .._numerics.precision import precision
from .._numerics.vectors import positive_or
from .._runtime.control import loop


def complementary(matrix: Array, offset: Array) -> Array:
    """The z >= 0 with w = matrix @ z + offset >= 0 and z · w = 0, for a semidefinite matrix.

    These are the multipliers of a convex quadratic program, and this is Goldfarb and Idnani's dual
    method as pivots on a tableau: raise the multiplier of the most violated constraint until it
    holds, dropping any other multiplier that reaches zero on the way.
    """
    tolerance, index = precision(offset.dtype), jnp.arange(offset.size)
    scale = jax.lax.rsqrt(positive_or(jnp.diag(matrix), 1))
    tableau = jnp.column_stack([matrix * scale * scale[:, None], offset * scale])

    def worst(tableau: Array, basic: Array) -> tuple[Array, Array]:
        slack = jnp.where(basic, 0, tableau[:, -1])
        return jnp.argmin(slack), slack.min() < -tolerance.roundoff

    def pivot(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tableau, basic, driven, _, count = carry
        column = tableau[:, driven]
        blocks = jnp.where(
            basic, column < -tolerance.flat, (index == driven) & (column > tolerance.flat)
        )
        # The driven multiplier's value at which each of these reaches zero.
        ratios = jnp.where(blocks, -tableau[:, -1] / column, jnp.inf)
        k = jnp.argmin(ratios)
        # A constraint that nothing can satisfy is given up.
        tableau = jnp.where(blocks.any(), sweep(tableau, k), tableau.at[driven, -1].set(0))
        basic ^= blocks.any() & (index == k)
        following, violated = worst(tableau, basic)
        midway = blocks.any() & (k != driven)
        running = (midway | violated) & (count < 2 * offset.size)
        return tableau, basic, jnp.where(midway, driven, following), running, count + 1

    none = jnp.zeros(offset.size, bool)
    driven, violated = worst(tableau, none)
    start: tuple[Array, ...] = (tableau, none, driven, violated, jnp.array(0))
    tableau, basic, *_ = loop(lambda carry: carry[3], pivot, start, violated)
    return jnp.where(basic, tableau[:, -1].clip(min=0) * scale, 0)
