"""What the daemon asks of a source, beyond its batches."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from connectors.events import EventBatch, Reject, Source


class ChainProgress(NamedTuple):
    """How far a chain has been read. None is unknown."""

    height: int
    lag_blocks: int | None
    time: float | None  # the last block's stamp, in epoch seconds


class LiveSource(Source, Protocol):
    """A source that the daemon can follow. `poll` raises `InputError` if it cannot go on."""

    @property
    def connected(self) -> bool:
        """Whether records can arrive now."""

    @property
    def problem(self) -> str:
        """Why it is not connected, or what part of the stream it cannot read; else empty."""

    @property
    def lost_messages(self) -> int:
        """How many were deleted before they could be read."""

    @property
    def dead_letters_dropped(self) -> int:
        """How many refused records could not be handed on."""

    def lag(self) -> int:
        """How many records are known of and not yet returned."""

    def progress(self) -> ChainProgress | None:
        """None unless it reads a chain. Called from any thread."""

    def commit(self, position: bytes) -> None:
        """A checkpoint with this position is on the disk. Called from any thread."""

    def dead_letter(self, rejects: Sequence[Reject]) -> None:
        """Hand on the last batch's refused records, if there is a place for them."""


class LocalSource:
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

    def progress(self) -> None:
        """It reads no chain."""

    def commit(self, position: bytes) -> None:
        """There is no broker to tell."""

    def dead_letter(self, rejects: Sequence[Reject]) -> None:
        """There is no topic for them."""
