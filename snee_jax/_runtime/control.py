"""Loops and branches that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def select(condition: Array, chosen: T, other: T) -> T:
    where = jnp.where if jnp.ndim(condition) else jax.lax.select  # which traces faster
    return jax.tree.map(lambda a, b: where(condition, a, b), chosen, other)


def vary_with(flag: Array, tree: T) -> T:
    """`tree`, batched under `vmap` whenever `flag` is. The compiler removes the selection."""
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), tree)


def loop(running: Callable[[T], Array], step: Callable[[T], T], start: T, needed: Array) -> T:
    """`lax.while_loop` for a carry that is batched whenever `needed` is.

    Left to find that out itself, `vmap` traces nested loops an exponential number of times.
    """
    return jax.lax.while_loop(running, step, vary_with(needed, start))


def when(condition: Array, compute: Callable[[], T], default: T) -> T:
    """`lax.cond` that still skips the work under `vmap`, if no element needs it."""
    first = (condition, default)
    return loop(lambda carry: carry[0], lambda _: (jnp.array(False), compute()), first, condition)[
        1
    ]
