"""Whole-graph work on a Dask cluster, and on this machine whenever the cluster is away."""

from __future__ import annotations

import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from typing import Any, TypeVar

from connectors.errors import InputError
from streamd.compute.kernels import map_ranges
from streamd.compute.pool import Pool

S = TypeVar("S")
T = TypeVar("T")

_POLL_SECONDS = 0.02
_CHECK_SECONDS = 1.0
_FETCH_SECONDS = 300.0
_SENDINGS = 3


class _AwayError(Exception):
    """The cluster cannot take the work; the message says why."""


@contextmanager
def open_pool(scheduler: str, threads: int, notify: Callable[[str], None]) -> Iterator[Pool | None]:
    """A pool on the Dask scheduler at this address, or None if the address is empty."""
    if not scheduler:
        yield None
        return
    pool = DaskPool(scheduler, threads, notify)
    # A wrong address is reported at once, though the first work for the cluster may be hours off.
    probe = threading.Thread(target=pool.probe, name="dask-probe", daemon=True)
    probe.start()
    try:
        yield pool
    finally:
        probe.join()
        pool.close()


class DaskPool:
    """A `Pool` whose results do not depend on which runs the cluster did and which were local."""

    def __init__(
        self,
        address: str,
        threads: int,
        notify: Callable[[str], None],
        *,
        timeout_seconds: float = 5.0,
        retry_seconds: float = 60.0,
    ) -> None:
        if find_spec("distributed") is None:
            raise InputError('a scheduler needs Dask: pip install "streamd[dask]"')
        self.away = False
        self.on_progress: Callable[[float], None] = lambda _: None  # the share of runs done
        self._address, self._threads, self._notify = address, threads, notify
        self._timeout_seconds, self._retry_seconds = timeout_seconds, retry_seconds
        self._retry_at = 0.0
        self._client: Any = None
        self._lock = threading.Lock()

    def map(self, work: Callable[[S, int, int], T], shared: S, size: int, grain: int) -> list[T]:
        """As `Pool.map`. Runs that the cluster did not finish are done on this machine."""
        runs = [(start, min(start + grain, size)) for start in range(0, size, grain)]
        results: dict[int, T] = {}
        with self._lock:
            if runs and time.monotonic() >= self._retry_at:
                try:
                    self._run_remotely(lambda: self._send(work, shared, runs, results))
                except Exception as error:  # a fault in `work` itself comes up again below
                    self._leave(error)
        left = [number for number in range(len(runs)) if number not in results]
        local = map_ranges(lambda at, _: work(shared, *runs[left[at]]), len(left), self._threads, 1)
        results.update(zip(left, local, strict=True))
        return [results[number] for number in range(len(runs))]

    def probe(self) -> None:
        """Connect now, and notify if the cluster is away."""
        with self._lock:
            try:
                self._check(self._connected())
            except Exception as error:
                self._leave(error)

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with suppress(Exception):  # it may be gone already
                client.close(timeout=2)

    def _run_remotely(self, send: Callable[[], None]) -> None:
        # The shared data may be on one worker only. If that dies, Dask cancels every run left.
        for _ in range(_SENDINGS):
            with suppress(CancelledError):
                send()
                break
        else:
            raise _AwayError("it keeps losing the data sent to it")
        if self.away:
            self.away = False
            self._notify(f"The Dask cluster at {self._address} is back.")

    def _send(
        self,
        work: Callable[[S, int, int], T],
        shared: S,
        runs: list[tuple[int, int]],
        results: dict[int, T],
    ) -> None:
        """Add to `results` the runs that it lacks, by their numbers."""
        self._check(client := self._connected())
        # Dask would take a named tuple apart, and wrap its parts; it leaves an object alone.
        sent = self._call(client.scatter, _Shared(shared), broadcast=True, hash=False)
        name = f"{getattr(work, '__name__', 'work').strip('_')}-{uuid.uuid4().hex}"
        waiting = {
            number: client.submit(_run, work, sent, *run, key=f"{name}-{number}")
            for number, run in enumerate(runs)
            if number not in results
        }
        check_at = time.monotonic() + _CHECK_SECONDS
        while waiting:
            for number in [number for number, future in waiting.items() if future.done()]:
                results[number] = waiting.pop(number).result(_FETCH_SECONDS)
            self.on_progress(len(results) / len(runs))
            if time.monotonic() >= check_at:
                self._check(client)
                check_at = time.monotonic() + _CHECK_SECONDS
            time.sleep(_POLL_SECONDS if waiting else 0)

    def _call(self, method: Callable[..., T], *arguments: object, **options: object) -> T:
        return method(*arguments, timeout=self._timeout_seconds, **options)

    def _connected(self) -> Any:
        if self._client is None:
            from distributed import Client

            # Its tracebacks would bury the one line that says what happened.
            logging.getLogger("distributed").setLevel(logging.CRITICAL)
            self._client = self._call(Client, self._address, set_as_default=False)
        return self._client

    def _check(self, client: Any) -> None:
        if client.status != "running":
            raise _AwayError("the connection was lost")
        if not client.sync(client.scheduler.ncores, callback_timeout=self._timeout_seconds):
            raise _AwayError("it has no workers")

    def _leave(self, error: Exception) -> None:
        self.close()
        self._retry_at = time.monotonic() + self._retry_seconds
        if not self.away:
            reason = str(error).partition("\n")[0] or type(error).__name__
            self._notify(
                f"The Dask cluster at {self._address} is away ({reason}); working on this machine."
            )
        self.away = True


class _Shared:
    def __init__(self, value: Any) -> None:
        self.value, self.version = value, _version()


@cache
def _version() -> str:
    try:
        return metadata.version("streamd")
    except metadata.PackageNotFoundError:
        return "unknown"


def _run(work: Callable[[Any, int, int], T], shared: _Shared, start: int, stop: int) -> T:
    if shared.version != _version():
        raise _AwayError(f"a worker has streamd {_version()}, not {shared.version}")
    return work(shared.value, start, stop)
