"""Sizes of vectors, and vectors in general position."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.arrays import is_eager, xp


def largest(values: Array, axis: int | None = None) -> Array:
    """The largest magnitude; zero if there is none."""
    return xp.max(xp.abs(values), axis=axis, initial=0)


def positive_or(values: Array, fallback: Any) -> Array:
    return xp.where((values > 0) & (values < np.inf), values, fallback)


def first_true(flags: Array) -> Array:
    """Its place, or the last if there is none. Unlike `argmax`, XLA vectorises this."""
    places = np.arange(len(flags), dtype=np.int32)
    return xp.where(flags, places, places[-1]).min()


def first_largest(values: Array) -> Array:
    """Its place, or the first if there is a NaN."""
    return first_true(~(values < values.max()))


def least_first(values: Array, count: int) -> Array:
    """The places of the `count` least values, in order. Among equals the earlier comes first.

    They are compared in float32, so that round-off does not decide between mirror images.
    """
    values = values.astype(np.float32)
    if is_eager():
        return xp.argsort(values, stable=True)[:count].astype(np.int32)
    return jax.lax.top_k(-values, count)[1]


def joined(*parts: Array) -> Array:
    """Their concatenation. Use it where a part may be empty and the result is cut up again.

    If a program twice takes an empty slice of a concatenation that has an empty part, XLA loses
    track of all its calls of LAPACK, and they fail with "untyped custom call" (JAX 0.10 to 0.12).
    """
    return xp.concatenate([part for part in parts if part.size] or parts[:1])


def latin_hypercube(count: int, n: int) -> np.ndarray:
    """Fixed, evenly spread rows in (0, 1)ⁿ that share no symmetry with anybody's problem."""
    rng = np.random.default_rng(0)
    strata = rng.permuted(np.tile(np.arange(count)[:, None], n), axis=0)
    return (strata + rng.uniform(0.1, 0.9, (count, n))) / count


def generic_direction(like: Array) -> Array:
    """A fixed direction with entries of size 0.5 to 1 and no pattern in their signs."""
    phase = jnp.sin(jnp.arange(1, like.size + 1, dtype=like.dtype) ** 1.5 * 0.9)
    return jnp.where(phase < 0, phase - 1, phase + 1) / 2
