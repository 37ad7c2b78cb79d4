"""A thread for objects that must live and die in one."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


class Worker:
    """Unlike Python's own pools, it still works after the main thread has ended."""

    def __init__(self) -> None:
        self.calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self.thread, self.lock = threading.Thread(target=self._serve, daemon=True), threading.Lock()

    def __call__(self, function: Callable[[], T]) -> T:
        with self.lock:
            if self.thread.ident is None:
                self.thread.start()
        future: Future[T] = Future()
        self.calls.put((function, future))
        return future.result()

    def _serve(self) -> None:
        while True:
            function, future = self.calls.get()
            try:
                future.set_result(function())
            except BaseException as error:  # a panic in Rust is no `Exception`
                future.set_exception(error)
