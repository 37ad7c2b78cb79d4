"""Keeps batches of matrices away from LAPACK.

On a CPU, jaxlib spreads a batched call over XLA's threads and blocks one of them until all is done.
When as many such calls run at once as there are threads, none is left to do the work, and the
program hangs. A call on one matrix never waits.
"""

from collections.abc import Callable

import jax
from jax import Array
from jax.custom_batching import custom_vmap


def one_at_a_time(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function`, which `vmap` turns into a loop on a CPU. It must not be differentiated."""
    looped = custom_vmap(function)

    @looped.def_vmap
    def over_rows(_: int, is_batched: list[bool], *operands: Array) -> tuple[Array, bool]:
        def on_row(row: dict[int, Array]) -> Array:
            return looped(*(row.get(*item) for item in enumerate(operands)))

        return jax.lax.map(on_row, {i: a for i, a in enumerate(operands) if is_batched[i]}), True

    return lambda *operands: jax.lax.platform_dependent(*operands, cpu=looped, default=function)
