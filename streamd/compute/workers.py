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
        self.heartbeat()

    def start(self, name: str, work: Callable[[], None]) -> threading.Thread:
        """Run `work` on a new thread, which is watched."""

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
        """A new thread that runs the jobs submitted to it."""
        worker = Worker(niceness)
        self.start(name, worker.work)
        return worker

    def watch(self, thread: threading.Thread) -> None:
        """Count the end of this thread as a failure."""
        self._threads.append(thread)

    def heartbeat(self) -> None:
        """Ingestion is still turning."""
        self._last_heartbeat = time.monotonic()

    def failure(self) -> str:
        """Which thread has died; empty if none has."""
        dead = (
            f"the {thread.name} thread has died"
            for thread in self._threads
            if not thread.is_alive()
        )
        return next(dead, "")

    def problem(self) -> str:
        """Why the daemon is not alive, for the liveness probe; empty if it is."""
        stalled = time.monotonic() - self._last_heartbeat > _STALL_SECONDS
        return self.failure() or ("ingestion has been stuck for 15 minutes" if stalled else "")


class Worker:
    """Runs jobs one after another. With `niceness` it yields the processor to other threads."""

    def __init__(self, niceness: int) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = SimpleQueue()
        self._niceness = niceness

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """Queue a job. The future gets its result or its exception."""
        future: Future[T] = Future()
        self._jobs.put((job, future))
        return future

    def work(self) -> None:
        """The thread's body; it never returns."""
        if self._niceness and sys.platform == "linux":  # elsewhere it is the whole process's
            os.nice(self._niceness)
        while True:
            _run(*self._jobs.get())  # in a call, so that a job's snapshot goes when it ends


def _run(job: Callable[[], T], future: Future[T]) -> None:
    try:
        future.set_result(job())
    except Exception as error:
        future.set_exception(error)
