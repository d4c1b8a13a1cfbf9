"""The daemon's background threads, and the check that they are all alive."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

from connectors import logs

T = TypeVar("T")

_STALL_SECONDS = 900  # far longer than any compilation, compaction or load


class Workers:
    """Threads that should last as long as the daemon. None of them delays its exit."""

    def __init__(self) -> None:
        self._threads: list[threading.Thread] = []
        self.beat()

    def start(self, name: str, work: Callable[[], None]) -> threading.Thread:
        def guarded() -> None:
            try:
                work()
            except Exception as error:
                logs.error("a thread has died", error, thread=name)

        thread = threading.Thread(target=guarded, name=name, daemon=True)
        thread.start()
        self.watch(thread)
        return thread

    def worker(self, name: str, niceness: int = 0) -> Worker:
        worker = Worker(niceness)
        self.start(name, worker.work)
        return worker

    def watch(self, thread: threading.Thread) -> None:
        self._threads.append(thread)

    def beat(self) -> None:
        """Ingestion is still turning."""
        self._last_beat = time.monotonic()

    def casualty(self) -> str:
        dead = (
            f"the {thread.name} thread has died"
            for thread in self._threads
            if not thread.is_alive()
        )
        return next(dead, "")

    def problem(self) -> str:
        stalled = time.monotonic() - self._last_beat > _STALL_SECONDS
        return self.casualty() or ("ingestion has been stuck for 15 minutes" if stalled else "")


class Worker:
    """Runs jobs one after another. With `niceness` it yields the processor to other threads."""

    def __init__(self, niceness: int) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = SimpleQueue()
        self._niceness = niceness

    def submit(self, job: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._jobs.put((job, future))
        return future

    def work(self) -> None:
        if self._niceness and sys.platform == "linux":  # elsewhere it is the whole process's
            os.nice(self._niceness)
        while True:
            _run(*self._jobs.get())  # in a call, so that a job's snapshot goes when it ends


def _run(job: Callable[[], T], future: Future[T]) -> None:
    try:
        future.set_result(job())
    except Exception as error:
        future.set_exception(error)
