"""What the daemon asks of a source."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import msgspec

from connectors.errors import InputError
from connectors.events import EventBatch, Reject


class ChainProgress(NamedTuple):
    """How far a chain has been read. None is unknown."""

    height: int
    lag_blocks: int | None
    time: float | None  # the last block's stamp, in epoch seconds


class SavedPosition(msgspec.Struct, frozen=True):
    """A source's position as bytes: its `magic`, a byte for the version, and MessagePack."""

    magic: ClassVar[bytes]
    place: ClassVar[str]  # for messages: "Kafka"
    version: ClassVar[int] = 1

    def encode(self) -> bytes:
        return self.magic + bytes([self.version]) + msgspec.msgpack.encode(self)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        if not data.startswith(cls.magic):
            raise InputError(
                f"the saved position is not one in {cls.place}; use another state folder"
            )
        if (version := data[len(cls.magic)]) != cls.version:
            raise InputError(
                f"the saved position in {cls.place} has format {version}, and this version "
                f"reads {cls.version}; upgrade streamd"
            )
        return msgspec.msgpack.decode(memoryview(data)[len(cls.magic) + 1 :], type=cls)


class LiveSource(ABC):
    """A source that the daemon can follow. It must have `poll` and `position`.

    The defaults of the rest suit a source that is always connected and never behind.
    """

    @abstractmethod
    def poll(self, timeout_seconds: float) -> EventBatch | None:
        """The next batch: empty if nothing came in time, None once the stream has ended.

        Raises `InputError` if it cannot go on.
        """

    @abstractmethod
    def position(self) -> bytes:
        """Versioned bytes from which a new source goes on right after the last batch returned."""

    @property
    def connected(self) -> bool:
        """Whether records can arrive now."""
        return True

    @property
    def problem(self) -> str:
        """Why it is not connected, or what part of the stream it cannot read; else empty."""
        return ""

    @property
    def unseen(self) -> str:
        """What kind of payment the stream leaves out, though all of it is read; else empty."""
        return ""

    @property
    def lost_messages(self) -> int:
        """How many were deleted before they could be read."""
        return 0

    @property
    def dead_letters_dropped(self) -> int:
        """How many refused records could not be handed on."""
        return 0

    def lag(self) -> int:
        """How many records are known of and not yet returned."""
        return 0

    def progress(self) -> ChainProgress | None:
        """None unless it reads a chain. Called from any thread."""
        return None

    def commit(self, position: bytes) -> None:  # noqa: B027
        """Told, from any thread, that a checkpoint with this position is on the disk."""

    def dead_letter(self, rejects: Sequence[Reject]) -> None:  # noqa: B027
        """Told which records were refused, by the source itself or by the engine."""

    def close(self) -> None:  # noqa: B027
        """Release its connections and threads."""
