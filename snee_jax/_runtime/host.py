"""Calls NumPy code from inside a compiled program."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback


def on_host(
    function: Callable[..., Sequence[Any]], types: Sequence[jax.ShapeDtypeStruct], *inputs: Any
) -> Sequence[Array]:
    """`function` must be pure. Under `vmap` it runs once for each element."""

    def fill(_: Any, outputs: Sequence[Any], *buffers: Any) -> None:
        for output, result in zip(outputs, function(*map(np.asarray, buffers)), strict=True):
            np.asarray(output)[...] = result

    def copied(*arrays: Any) -> list[np.ndarray]:
        results = function(*map(np.asarray, arrays))
        return [np.asarray(result, kind.dtype) for result, kind in zip(results, types, strict=True)]

    # On a CPU the function can use XLA's own buffers, at a quarter of the cost.
    return jax.lax.platform_dependent(
        *inputs,
        cpu=buffer_callback(fill, list(types), vmap_method="sequential"),
        default=functools.partial(jax.pure_callback, copied, list(types), vmap_method="sequential"),
    )
