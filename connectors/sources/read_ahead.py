"""Running a generator on a thread, a few items ahead of its reader."""

from __future__ import annotations

import atexit
import queue
import threading
from collections.abc import Generator
from contextlib import closing, suppress
from typing import Generic, TypeVar

T = TypeVar("T")
_ITEMS_AHEAD = 4
_CLOSING_SECONDS = 2.0  # the thread may be stuck reading a pipe


class ReadAhead(Generic[T]):
    """It starts at once. `close` sets `stop`, which a generator that waits should heed."""

    def __init__(self, items: Generator[T, None, None], stop: threading.Event) -> None:
        self._stop = stop
        self._queue: queue.Queue[T | BaseException] = queue.Queue(_ITEMS_AHEAD)
        self._end: BaseException | None = None
        self._thread = threading.Thread(target=self._fill, args=(items,), name="read", daemon=True)
        self._thread.start()
        atexit.register(self.close)  # Arrow aborts if the interpreter ends while it is at work

    def next(self, timeout_seconds: float) -> T | None:
        """None if nothing came in time. Raises what the generator did, `StopIteration` included."""
        if self._end is None:
            try:
                item = self._queue.get(timeout=max(min(timeout_seconds, 3600.0), 0.0))
            except queue.Empty:
                return None
            if not isinstance(item, BaseException):
                return item
            self._end = item
        raise self._end

    def close(self) -> None:
        atexit.unregister(self.close)
        self._stop.set()
        self._end = self._end or StopIteration()
        with suppress(queue.Empty):
            while True:
                self._queue.get_nowait()
        self._thread.join(_CLOSING_SECONDS)

    def _fill(self, items: Generator[T, None, None]) -> None:
        try:
            with closing(items):
                while not self._stop.is_set():
                    self._queue.put(next(items))
        except BaseException as error:
            self._queue.put(error)
