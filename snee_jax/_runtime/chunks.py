"""Mapping over many rows in bounded memory, with or without a progress bar."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .trees import PyTree, take

T = TypeVar("T")


def walk(step: Callable[[T, Any], tuple[T, PyTree]], start: T, rows: PyTree, width: int) -> PyTree:
    """Deals the rows into `width` consecutive runs, and scans those together under `vmap`.

    `step(carry, row)` is traced once, and every run begins with `start`.
    """
    if width == 1:
        return jax.lax.scan(step, start, rows)[1]
    count = len(jax.tree.leaves(rows)[0])
    length = -(-count // width)
    width = -(-count // length)

    def deal(leaf: jax.Array) -> jax.Array:
        padding = [(0, width * length - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, "edge").reshape(width, length, *leaf.shape[1:])

    results = jax.vmap(lambda run: jax.lax.scan(step, start, run)[1])(jax.tree.map(deal, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(width * length, *leaf.shape[2:])[:count], results)


def take_block(rows: PyTree, first: int, size: int) -> PyTree:
    """Past the end, the last row repeats."""
    last = len(jax.tree.leaves(rows)[0]) - 1
    return take(rows, np.arange(first, first + size).clip(max=last))


def in_blocks(
    compute: Callable[[PyTree], PyTree],
    rows: PyTree,
    size: int,
    progress: bool | None,
    workers: int = 1,
) -> PyTree:
    """Calls `compute` eagerly on blocks of exactly `size` rows, so it compiles once.

    The results are joined on the host. `progress=None` shows a bar only on a terminal. With
    several `workers` it runs in other threads, which lack this one's JAX settings.
    """
    from tqdm import tqdm

    count = len(jax.tree.leaves(rows)[0])

    def block(first: int) -> PyTree:
        return jax.device_get(compute(take_block(rows, first, size)))

    # Python starts no pool once its main thread has ended.
    workers = workers if threading.main_thread().is_alive() else 1
    blocks, pool = [], ThreadPoolExecutor(workers)
    with tqdm(total=count, disable=None if progress is None else not progress, leave=False) as bar:
        try:
            for result in (pool.map if workers > 1 else map)(block, range(0, count, size)):
                blocks.append(result)
                bar.update(min(size, count - bar.n))
        finally:
            pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)
