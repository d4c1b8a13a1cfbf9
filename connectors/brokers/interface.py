"""What streamd asks of a Kafka client."""

from __future__ import annotations

import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

EARLIEST = -2  # as times in the protocol's ListOffsets request
LATEST = -1
CONNECT_SECONDS = 5
REQUEST_SECONDS = 10
# A broker answers a fetch once it has this much or has waited this long, so a trickle of
# messages still comes in batches.
FETCH_BYTES = 64 << 10
FETCH_WAIT_MS = 100
MAX_RESPONSE_BYTES = 1_000_000_000  # some brokers ignore the limits of a fetch
MESSAGE_BYTES = 900_000  # the most that streamd writes; brokers refuse over 1 MB by default
MAX_MESSAGE_BYTES = 64 << 20  # of the client; the topic's own limit is usually far lower


class BrokerError(OSError):
    """The cluster did not do what was asked. It may on a later try."""


class AccessError(BrokerError):
    """The cluster refused these credentials, or they do not allow the request."""


class TooLargeError(BrokerError):
    """The topic takes no message, or no batch of messages, of this size."""


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


class Chunk(NamedTuple):
    """Consecutive committed messages of one partition; none, if only markers were passed."""

    partition: Partition
    next_offset: int
    values: Sequence[bytes | None] = ()
    offsets: Sequence[int] = ()
    first_fingerprint: int = 0
    last_fingerprint: int = 0
    keys: Sequence[bytes | None] = ()
    headers: Sequence[Sequence[tuple[str, bytes | None]] | None] = ()

    def without_first(self) -> Chunk:
        """The chunk from its second message on."""
        rest = self._replace(values=self.values[1:], offsets=self.offsets[1:])
        return rest._replace(keys=self.keys[1:], headers=self.headers[1:])


class Message(NamedTuple):
    value: bytes | None
    key: bytes | None = None
    partition: int | None = None  # None leaves the choice to the client
    time_ms: int | None = None  # None is now
    headers: Sequence[tuple[str, bytes]] = ()


class Consumer(Protocol):
    """Reads committed messages of assigned partitions. Any call may raise `BrokerError`."""

    @property
    def admin(self) -> Admin:
        """A client to ask about topics, which is closed with the consumer."""

    def offsets(self, partitions: Collection[Partition], time_ms: int) -> dict[Partition, int]:
        """The first offset at or after a time, `EARLIEST` or `LATEST`; negative if none is."""

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        """Read these partitions from these offsets. Called once."""

    def pause(self, partitions: Collection[Partition]) -> None: ...

    def resume(self, partitions: Collection[Partition]) -> None: ...

    def fetch(self, limit: int) -> list[Chunk]:
        """Up to `limit` messages, within a moment. An offset out of range is a `BrokerError`."""

    def close(self) -> None: ...


class Group(Protocol):
    """A consumer group that is never joined."""

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        """Return once the coordinator has them, or raise `BrokerError`."""

    def close(self) -> None: ...


class Admin(Protocol):
    """Describes and makes topics. Any call may raise `BrokerError`."""

    def leaders(self, topic: str) -> dict[Partition, int]:
        """The broker that leads each partition now, or -1; empty if the topic does not exist."""

    def topic_id(self, topic: str) -> str:
        """What tells it from an earlier topic of its name. Brokers before Kafka 2.8 give none."""

    def create(self, topic: str, partitions: int, configs: Mapping[str, str]) -> bool:
        """False if someone else just has."""

    def config(self, topic: str, name: str) -> str | None:
        """One of the topic's settings."""

    def close(self) -> None: ...


class Producer(Protocol):
    def send(self, topic: str, messages: Iterable[Message]) -> None:
        """Return once the cluster has acknowledged every message, or raise `BrokerError`."""

    def close(self) -> None: ...


def fingerprint(value: bytes | None, time_ms: int) -> int:
    """Tells a message from the one at the same offset of a re-created topic."""
    return zlib.crc32(value or b"") << 32 | time_ms & 0xFFFFFFFF


def offsets_between(first: int, last: int, offsets: Iterable[int], count: int) -> Sequence[int]:
    """The offsets of `count` messages. Without gaps, `offsets` is not even read."""
    return range(first, last + 1) if last - first + 1 == count else list(offsets)
