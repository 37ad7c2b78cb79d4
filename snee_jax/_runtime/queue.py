"""Makes `vmap` work only on the rows that need it, a block of them at a time."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from .control import anywhere, loop, varies_like
from .trees import flatten_tree, put, repeat, take

T = TypeVar("T")


def queued(
    function: Callable[..., T], args: tuple[Any, ...], needed: Array, default: T, size: int
) -> T:
    """`function(*args)`, which `vmap` runs on at most `size` rows at once. It has no derivative.

    The rows where it is `needed` are gathered into as few blocks as hold them. Any other row gets
    either its result or the `default`. The blocks run one after another, which suits a single CPU.
    A GPU, or several devices, take the whole batch at once.

    JAX traces the function with and without the batch. If it is jitted, the two share that work.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return function(*args)

    @custom_vmap
    def call(args: tuple[Any, ...], _needed: Array, _default: T) -> T:
        return function(*args)

    @call.def_vmap
    def over_rows(count: int, is_mapped: Any, args: Any, needed: Array, default: T) -> Any:
        leaves, structure = flatten_tree(args)
        rows = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(is_mapped[0])) if flag}

        def on_row(row: dict[int, Any]) -> T:
            return function(*structure.unflatten(row.get(*item) for item in enumerate(leaves)))

        def for_each_row(is_mapped: bool, leaf: Array) -> Array:
            return leaf if is_mapped else repeat(leaf, count)

        if count <= size:
            results = jax.vmap(on_row, axis_size=count)(rows)
        else:
            needed, default = jax.tree.map(for_each_row, tuple(is_mapped[1:]), (needed, default))
            even = math.ceil(count / math.ceil(count / size))
            results = _work_off(jax.vmap(on_row, axis_size=even), rows, needed, default, even)
        return results, jax.tree.map(lambda _: True, results)

    return call(args, needed, default)


def _work_off(on_block: Callable[[Any], T], rows: Any, needed: Array, results: T, size: int) -> T:
    queue = jnp.argsort(~needed)
    length = needed.sum()

    def next_block(carry: tuple[Array, T]) -> tuple[Array, T]:
        done, results = carry
        # Near the end of the rows this slice moves back, and repeats a few.
        block = jax.lax.dynamic_slice_in_dim(queue, done, size)
        return done + size, put(results, block, on_block(take(rows, block)))

    first = (jnp.int32(0), results)
    varies = varies_like((rows, needed, results))
    return loop(lambda carry: anywhere(carry[0] < length), next_block, first, varies)[1]
