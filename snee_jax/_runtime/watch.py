"""Shows the progress of a compiled program, and lets Ctrl-C stop it.

Python handles a signal only in the main thread, between its own instructions. So the program runs
in another thread, and its loops call `tick`, which tells them when to end.
"""

import dataclasses
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .compile import compile_ahead
from .host import on_host

_POLL = 0.1  # seconds


@dataclasses.dataclass
class _Watch:
    bar: Any
    stopped: bool = False


_WATCHES: dict[int, _Watch] = {}
_TOKENS = itertools.count()


def tick(token: Array | None, running: Array, steps: int = 0, rows: Array | int = 0) -> Array:
    """`running`, unless the user has interrupted. A bar with a total counts rows, others steps."""
    if token is None:
        return running

    def report(token: Any, running: Any, rows: Any) -> list[Any]:
        watch = _WATCHES[int(token)]
        watch.bar.update(int(rows) if watch.bar.total else steps)
        return [running and not watch.stopped]

    return on_host(report, [jax.ShapeDtypeStruct((), bool)], token, running, jnp.asarray(rows))[0]


def watched(function: Callable[..., Any], problem: Any, *args: Any, **bar: Any) -> Any:
    """Calls a `compiled` function eagerly. `bar` holds tqdm's options."""
    from tqdm import tqdm

    token = next(_TOKENS)
    problem = problem.replace(watch=np.int32(token))
    run = compile_ahead(function, problem, *args)
    with tqdm(leave=False, miniters=0, **bar) as shown, ThreadPoolExecutor(1) as pool:
        _WATCHES[token] = watch = _Watch(shown)
        future = pool.submit(lambda: jax.block_until_ready(run(problem, *args)))
        future.add_done_callback(lambda _: _WATCHES.pop(token))
        try:
            while not future.done():
                wait([future], _POLL)
        finally:
            watch.stopped = True
    return future.result()
