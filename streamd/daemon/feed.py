"""What the daemon asks of a source, beyond its batches."""

from collections.abc import Sequence
from typing import Protocol

from connectors.events import EventBatch, Reject, Source


class Feed(Source, Protocol):
    @property
    def connected(self) -> bool: ...

    @property
    def problem(self) -> str:
        """Why it is not connected."""

    @property
    def lost_messages(self) -> int: ...

    @property
    def dead_letters_dropped(self) -> int: ...

    def lag(self) -> int: ...

    def commit(self, position: bytes) -> None:
        """A checkpoint with this position is on the disk. Called from any thread."""

    def dead_letter(self, rejects: Sequence[Reject]) -> None: ...


class LocalFeed:
    """A source within the process, which is always connected and never behind."""

    connected = True
    problem = ""
    lost_messages = dead_letters_dropped = 0

    def __init__(self, source: Source) -> None:
        self._source = source

    def poll(self, timeout_seconds: float) -> EventBatch | None:
        return self._source.poll(timeout_seconds)

    def position(self) -> bytes:
        return self._source.position()

    def close(self) -> None:
        self._source.close()

    def lag(self) -> int:
        return 0

    def commit(self, position: bytes) -> None:
        """There is no broker to tell."""

    def dead_letter(self, rejects: Sequence[Reject]) -> None:
        """There is no topic for them."""
