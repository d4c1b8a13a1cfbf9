"""Offsets for lag dashboards, committed by a thread and a client of their own.

Nothing is ever resumed from them, so no fault of the group may touch the reading.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing

from connectors.brokers import open_group
from connectors.brokers.interface import BrokerError, Group, Partition
from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError

_CLOSING_SECONDS = 3.0


class Committer:
    """Only the latest offsets wait. After a failure, those of the next checkpoint are tried."""

    def __init__(self, settings: KafkaSettings, notify: Callable[[str], None]) -> None:
        self._settings, self._notify = settings, notify
        self._waiting: Mapping[Partition, int] = {}
        self._changed = threading.Condition()
        self._closed = self._failing = False
        self._thread = threading.Thread(target=self._run, name="kafka-commits", daemon=True)
        self._thread.start()

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        """Commit these soon."""
        with self._changed:
            self._waiting = offsets
            self._changed.notify()

    def close(self) -> None:
        """Give the last commit a moment."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(0.1 if self._failing else _CLOSING_SECONDS)

    def _run(self) -> None:
        group: Group | None = None
        with ExitStack() as stack:
            while offsets := self._next():
                try:
                    group = group or stack.enter_context(closing(open_group(self._settings)))
                    group.commit(offsets)
                    self._failing = False
                except (BrokerError, InputError) as error:
                    self._complain(error)
                    group = None
                    stack.close()

    def _next(self) -> Mapping[Partition, int]:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed)
            offsets, self._waiting = self._waiting, {}
            return offsets

    def _complain(self, error: Exception) -> None:
        if not (self._failing or self._closed):
            self._notify(
                f"cannot commit offsets to the group {self._settings.group}: {error}. Reading goes "
                'on, and only lag dashboards miss them; kafka.group = "" stops the tries'
            )
        self._failing = True
