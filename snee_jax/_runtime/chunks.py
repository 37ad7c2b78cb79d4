"""Mapping over many rows in bounded memory, with or without a progress bar."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import is_eager, to_host
from .compile import compiled
from .packing import Packed, pack
from .trees import PyTree, concatenate, take

T = TypeVar("T")


def map_blocks(compute: Callable[[Any], T], rows: PyTree, size: int) -> T:
    """`compute(rows)`, a block at a time.

    In an eager call each block has exactly `size` rows, so a program serves any number of them.
    """
    count = len(jax.tree.leaves(rows)[0])
    if is_eager():
        firsts = range(0, count, size)
        results = [to_host(compute(take_block(rows, first, size))) for first in firsts]
        return take(concatenate(*results) if count > size else results[0], slice(count))
    if count <= size:
        return compute(rows)
    blocks = -(-count // size)
    indices = np.arange(blocks * size).clip(max=count - 1).reshape(blocks, size)
    stacked = jax.lax.map(compute, take(rows, indices))
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * size, *leaf.shape[2:])[:count], stacked)


def rowwise(light: bool = False) -> Callable[[Callable[[Any, Any], T]], Callable[..., T]]:
    """Makes `function(shared, row)` a compiled function of `(shared, rows, size)`, which maps it
    over the rows in blocks of that size. See `compiled` for `light`."""

    def decorate(function: Callable[[Any, Any], T]) -> Callable[..., T]:
        @compiled(light=light)
        @functools.wraps(function)
        def on_block(shared: Any, block: Any) -> Any:
            mapped = jax.vmap(functools.partial(function, shared))
            return pack(mapped(block.unpack())) if isinstance(block, Packed) else mapped(block)

        on_row = compiled(light=light)(function)

        def call(shared: Any, rows: PyTree, size: int) -> T:
            compute = functools.partial(on_block, shared)
            if is_eager():
                return map_blocks(compute, pack(rows), size).unpack()
            if len(jax.tree.leaves(rows)[0]) == 2:
                # XLA compiles equal kernels once, so these share those of any call on one row.
                pair = (on_row(shared, take(rows, row)) for row in range(2))
                return jax.tree.map(lambda *leaves: jnp.stack(leaves), *pair)
            return map_blocks(compute, rows, size)

        return call

    return decorate


def take_block(rows: PyTree, first: int, size: int) -> PyTree:
    """Past the end, the last row repeats."""
    last = len(jax.tree.leaves(rows)[0]) - 1
    if first + size - 1 <= last:
        return take(rows, slice(first, first + size))
    return take(rows, np.arange(first, first + size).clip(max=last))


def in_blocks(
    compute: Callable[[PyTree], PyTree],
    rows: PyTree,
    size: int,
    progress: bool | None,
    workers: int = 1,
) -> PyTree:
    """Calls `compute` eagerly on blocks of exactly `size` rows, so it compiles once.

    It must give NumPy arrays, which are joined. `progress=None` shows a bar only on a terminal.
    With several `workers` it runs in other threads, which lack this one's JAX settings.
    """
    from tqdm import tqdm

    count = len(jax.tree.leaves(rows)[0])

    def block(first: int) -> PyTree:
        return compute(take_block(rows, first, size))

    # Python starts no pool once its main thread has ended.
    workers = workers if threading.main_thread().is_alive() else 1
    blocks = []
    pool = ThreadPoolExecutor(workers)
    with tqdm(total=count, disable=None if progress is None else not progress, leave=False) as bar:
        try:
            for result in (pool.map if workers > 1 else map)(block, range(0, count, size)):
                blocks.append(result)
                bar.update(min(size, count - bar.n))
        finally:
            pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)
