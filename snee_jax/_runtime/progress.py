"""Tells a user who waits what is going on, and lets Ctrl-C stop a long program.

Python handles a signal only in the main thread, between its own instructions. So a watched program
runs in another thread, and its loops call `tick`, which tells them when to end.
"""

import contextlib
import itertools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np
from jax import Array

from .host import on_host
from .threads import in_thread

# In seconds:
_POLL = 0.1
_PATIENCE = 3  # a shorter wait for the compiler passes in silence
_PAUSE = 1  # compilations with less between them are one wait
_NOTICE = "snee_jax is compiling. Later calls with data of these shapes will not wait."


_BARS: dict[int, Any] = {}  # of the calls that are being watched
_TOKENS = itertools.count()
_thread = threading.local()


def tick(token: Array | None, running: Array, steps: int = 0) -> Array:
    """`running`, unless the user has interrupted. A bar without a total counts the `steps`."""
    if token is None:
        return running

    def report(token: Any, running: Any) -> list[Any]:
        if (bar := _BARS.get(int(token))) is None:  # the user has left
            return [False]
        bar.update(0 if bar.total else steps)
        return [running]

    return on_host(report, [jax.ShapeDtypeStruct((), bool)], token, running)[0]


def count_rows(count: int) -> None:
    """Advances this thread's bar, if it has one with a total."""
    bar = _BARS.get(getattr(_thread, "token", -1))
    if bar is not None and bar.total:
        bar.update(min(count, bar.total - bar.n))


@contextlib.contextmanager
def watching(**bar: Any) -> Iterator[np.int32]:
    """Gives the token for `tick`. `bar` holds tqdm's options."""
    from tqdm import tqdm

    token = next(_TOKENS)
    with tqdm(leave=False, miniters=0, **bar) as shown:
        _BARS[token] = shown
        _thread.token = token
        try:
            yield np.int32(token)
        finally:
            _BARS.pop(token, None)
            _thread.token = None


def interruptible(program: Callable[..., Any], operands: list[Any]) -> Any:
    """Runs it, in another thread while this one is `watching`."""
    if (token := getattr(_thread, "token", None)) is None:
        return program(*operands)
    x64 = jax.enable_x64.value

    def run() -> Any:
        with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
            return jax.block_until_ready(program(*operands))

    future = in_thread(run)
    try:
        while not future.done():
            wait([future], _POLL)
    except BaseException:
        del _BARS[token]
        wait([future])
        raise
    return future.result()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """On a terminal, says so once the wait is long, and erases that afterwards."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    now = time.monotonic()
    if now - getattr(_thread, "compiled_at", -np.inf) > _PAUSE:
        _thread.waits_since = now
    shown = threading.Event()

    def show() -> None:
        shown.set()
        print(f"\r{_NOTICE}", end="", file=sys.stderr, flush=True)

    (timer := threading.Timer(_thread.waits_since + _PATIENCE - now, show)).start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        _thread.compiled_at = time.monotonic()
        if shown.is_set():
            print(f"\r{' ' * len(_NOTICE)}\r", end="", file=sys.stderr, flush=True)
