"""How requests share the machine with ingestion: a cache, a budget, and a queue for files."""

from __future__ import annotations

import asyncio
import math
import threading
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from fastapi import HTTPException

T = TypeVar("T")
Clock = Callable[[], float]

_REST_FACTOR = 3  # the shortest pause after a file, in multiples of the work that it took


@dataclass
class _Entry:
    body: asyncio.Future[bytes]
    expires: float = math.inf
    size: int = 0


class Cache:
    """Encoded responses, used from the event loop. Requests for one key share one computation.

    A response is kept for `seconds`, or for `cost_factor` times its CPU time if that is
    longer, so that polling a costly route takes a bounded share of the machine.
    """

    def __init__(
        self,
        seconds: float = 2.0,
        cost_factor: float = 200.0,
        max_bytes: int = 16 << 20,
        clock: Clock = time.monotonic,
    ) -> None:
        self._seconds, self._cost_factor, self._max_bytes = seconds, cost_factor, max_bytes
        self._clock = clock
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._bytes, self._notes_version = 0, 0

    def follow(self, notes_version: int) -> None:
        """Give no response from before this version, which another process may have written.

        Safe from any thread.
        """
        self._notes_version = notes_version

    async def get(self, key: Hashable, compute: Callable[[], bytes]) -> bytes:
        """The cached response, or `compute()` run on another thread. Failures are not kept."""
        key = self._notes_version, key
        entry = self._entries.get(key)
        if entry is None or entry.expires <= self._clock():
            self._drop(key)
            entry = self._entries[key] = _Entry(asyncio.ensure_future(self._fill(key, compute)))
        return entry.body.result() if entry.body.done() else await asyncio.shield(entry.body)

    def clear(self) -> None:
        """Forget every response, also those that are being computed."""
        self._entries.clear()
        self._bytes = 0

    async def _fill(self, key: Hashable, compute: Callable[[], bytes]) -> bytes:
        try:
            body, cost = await asyncio.to_thread(_with_cost, compute)
        except BaseException:
            self._drop(key)
            raise
        if entry := self._entries.get(key):
            entry.expires = self._clock() + max(self._seconds, min(self._cost_factor * cost, 10.0))
            self._bytes += len(body) + 1024 - entry.size  # an empty response takes room too
            entry.size = len(body) + 1024
        while self._bytes > self._max_bytes:
            self._drop(next(iter(self._entries)))
        return body

    def _drop(self, key: Hashable) -> None:
        if entry := self._entries.pop(key, None):
            self._bytes -= entry.size


def _with_cost(compute: Callable[[], T]) -> tuple[T, float]:
    start = time.thread_time()
    return compute(), time.thread_time() - start


class Budget:
    """Searches of the live graph run one at a time, for `share` of the time after a burst."""

    def __init__(
        self,
        share: float = 0.1,
        burst_seconds: float = 2.0,
        clock: Clock = time.monotonic,
        work_clock: Clock = time.thread_time,
    ) -> None:
        self._share, self._burst_seconds = share, burst_seconds
        self._clock, self._work_clock = clock, work_clock
        self._turn = threading.Lock()
        self._credit, self._credited = burst_seconds, clock()

    @contextmanager
    def spend(self) -> Iterator[None]:
        """Wait for a turn, or refuse with 429 when the budget is used up."""
        with self._turn:
            now = self._clock()
            earned = (now - self._credited) * self._share
            self._credit, self._credited = min(self._credit + earned, self._burst_seconds), now
            if self._credit <= 0:
                wait = math.floor(-self._credit / self._share) + 1
                raise HTTPException(
                    429,
                    f"Searches have used their share of the machine; try again in {wait} s.",
                    headers={"Retry-After": str(wait)},
                )
            start = self._work_clock()
            try:
                yield
            finally:
                self._credit -= self._work_clock() - start


class ExportQueue:
    """Files are made one at a time, with pauses that keep them to `share` of a core.

    Writing a large one is Python's work, which takes the interpreter from ingestion. Those who
    wait hold no thread. Used from the event loop.
    """

    def __init__(
        self,
        share: float = 0.05,
        burst_seconds: float = 3.0,
        max_pause_seconds: float = 20.0,
        max_waiting: int = 4,
        clock: Clock = time.monotonic,
        sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
    ) -> None:
        self._share, self._burst_seconds = share, burst_seconds
        self._max_pause_seconds, self._max_waiting = max_pause_seconds, max_waiting
        self._clock, self._sleep = clock, sleep
        self._turn, self._waiting = asyncio.Lock(), 0
        self._ready = -math.inf  # when the next may begin; the further past, the more is saved up
        self._rested = -math.inf  # even in a burst, ingestion gets to catch up between two files

    async def run(self, make: Callable[[], T]) -> T:
        """`make()` on another thread, in its turn. A 429 if too many are waiting."""
        pause = self._ready - self._clock()
        if self._waiting >= self._max_waiting * (1 if pause > 0 else 4):  # a burst may be longer
            wait = max(1, math.ceil(pause))
            raise HTTPException(
                429,
                f"Exports have used their share of the machine; try again in {wait} s.",
                headers={"Retry-After": str(wait)},
            )
        self._waiting += 1
        try:
            async with self._turn:
                await self._sleep(max(0.0, max(self._ready, self._rested) - self._clock()))
                start = max(self._ready, self._clock() - self._burst_seconds / self._share)
                made, cost = await asyncio.to_thread(_with_cost, make)
                latest = self._clock() + self._max_pause_seconds
                self._ready = min(start + cost / self._share, latest)
                self._rested = min(self._clock() + _REST_FACTOR * cost, latest)
                return made
        finally:
            self._waiting -= 1
