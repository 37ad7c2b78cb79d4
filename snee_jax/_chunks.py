"""Mapping over many rows in bounded memory, with or without a progress bar."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ._arrays import PyTree, is_traced, take

T = TypeVar("T")


def walk(step: Callable[[T, Any], tuple[T, PyTree]], start: T, rows: PyTree, width: int) -> PyTree:
    """Deals the rows into `width` consecutive runs, and scans those together under `vmap`.

    `step(carry, row)` is traced once, and every run begins with `start`.
    """
    count = len(jax.tree.leaves(rows)[0])
    length = -(-count // width)
    width = -(-count // length)

    def deal(leaf: jax.Array) -> jax.Array:
        padding = [(0, width * length - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, "edge").reshape(width, length, *leaf.shape[1:])

    results = jax.vmap(lambda run: jax.lax.scan(step, start, run)[1])(jax.tree.map(deal, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(width * length, *leaf.shape[2:])[:count], results)


def in_blocks(
    compute: Callable[[PyTree], PyTree], rows: PyTree, size: int, progress: bool | None
) -> PyTree:
    """Calls `compute` on blocks of exactly `size` rows, so it compiles once, and joins the results."""
    count = len(jax.tree.leaves(rows)[0])
    blocks = []
    for first in _steps(count, size, progress):
        block = compute(take(rows, np.arange(first, first + size).clip(max=count - 1)))
        blocks.append(block if is_traced(block) else jax.device_get(block))
    join = jnp.concatenate if is_traced(blocks) else np.concatenate
    return jax.tree.map(lambda *parts: join(parts)[:count], *blocks)


def _steps(count: int, size: int, progress: bool | None) -> Iterable[int]:
    """`progress=None` shows a bar only on a terminal."""
    from tqdm import tqdm

    hidden = None if progress is None else not progress
    with tqdm(total=count, disable=hidden, leave=False) as bar:
        for first in range(0, count, size):
            yield first
            bar.update(min(size, count - first))
