"""Threads that, unlike Python's own pools, still work after the main one has ended."""

import atexit
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


def cores() -> int:
    """How many this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_thread(function: Callable[[], T]) -> Future[T]:
    future: Future[T] = Future()
    threading.Thread(target=_fulfil, args=(function, future)).start()
    return future


def _fulfil(function: Callable[[], T], future: Future[T]) -> None:
    try:
        future.set_result(function())
    except BaseException as error:  # a panic in Rust is no `Exception`
        future.set_exception(error)


class Worker:
    """One thread, for objects that must live and die in it."""

    def __init__(self) -> None:
        self.calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.thread = threading.Thread(target=self._serve, daemon=True)
        self.lock = threading.Lock()

    def __call__(self, function: Callable[[], T]) -> T:
        with self.lock:
            if self.thread.ident is None:
                self.thread.start()
                atexit.register(self._stop)
        future: Future[T] = Future()
        self.calls.put((function, future))
        return future.result()

    def _stop(self) -> None:
        self.calls.put(None)
        self.thread.join()

    def _serve(self) -> None:
        for function, future in iter(self.calls.get, None):
            _fulfil(function, future)
