"""Where a producer stopped, read from the end of its topic. It keeps no state anywhere else."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import NamedTuple

import msgspec

from connectors.brokers import open_consumer
from connectors.brokers.interface import EARLIEST, LATEST, BrokerError, Partition
from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError
from connectors.sources.chain.follower import Cursor
from connectors.sources.chain.server import Header

_FIRST_DEPTH, _MOST_MESSAGES = 8192, 2_000_000  # of each partition, and in all
_PATIENCE_SECONDS = 30.0


class SentHeader(msgspec.Struct):
    """A header as a producer sends it: before its block's transactions, and again if it is left."""

    sequence: int  # counts a topic's headers, since offsets give no order across partitions
    hash: str
    height: int
    time: float
    previousblockhash: str = ""
    confirmations: int = 0  # -1 if it has left the chain


class Tail(NamedTuple):
    """The last messages of a topic."""

    headers: list[SentHeader]  # in the order sent
    values: set[bytes]
    turn: int  # the partition that is next, if messages are dealt out in turn

    def cursor(self) -> Cursor | None:
        """One block is sent at a time, so only the last can be there in part."""
        if not self.headers:
            return None
        known, recent = {each.hash: each for each in self.headers}, []
        block: SentHeader | None = known.pop(self.headers[-1].hash)
        while block:
            recent.append(Header(block.height, block.hash, block.previousblockhash, block.time))
            block = known.pop(block.previousblockhash, None)
        return Cursor(recent[0].height + 1, tuple(reversed(recent)), whole=False)


def read_tail(settings: KafkaSettings, topic: str) -> Tail:
    """As far back as its last header. Raises `InputError` if that has been deleted."""
    with closing(open_consumer(settings)) as consumer:
        partitions = sorted(consumer.leaders(topic))
        if not partitions:
            return Tail([], set(), 0)
        first, ends = (consumer.offsets(partitions, end) for end in (EARLIEST, LATEST))
    turn, depth = min(partitions, key=ends.__getitem__).number, _FIRST_DEPTH
    while True:
        starts = {each: max(ends[each] - depth, first[each]) for each in partitions}
        values = set(_values(settings, starts, ends))
        headers = sorted(_headers(values), key=lambda header: header.sequence)
        if headers or starts == first or depth * len(partitions) >= _MOST_MESSAGES:
            return Tail(headers, values, turn)
        depth *= 4


def check_start(tail: Tail, topic: str, from_height: int | None) -> None:
    """Refuse to guess where to go on in a topic that has messages and no header."""
    if tail.values and not tail.headers and from_height is None:
        raise InputError(
            f"the topic {topic} has messages, but no block header to go on from; "
            "say where with --from-height H"
        )


def _headers(values: set[bytes]) -> Iterator[SentHeader]:
    for value in values:
        if value.startswith(b'{"hash"'):
            with suppress(msgspec.DecodeError):
                yield msgspec.json.decode(value, type=SentHeader)


def _values(
    settings: KafkaSettings, starts: dict[Partition, int], ends: dict[Partition, int]
) -> Iterator[bytes]:
    unread = {partition: start for partition, start in starts.items() if start < ends[partition]}
    if not unread:
        return
    with closing(open_consumer(settings)) as consumer:
        consumer.assign(unread)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while unread:
            if time.monotonic() > deadline:
                raise BrokerError(f"the end of {min(unread)} cannot be read")
            for chunk in consumer.fetch(_FIRST_DEPTH):
                deadline = time.monotonic() + _PATIENCE_SECONDS
                yield from filter(None, chunk.values)
                if chunk.next_offset >= ends[chunk.partition]:
                    unread.pop(chunk.partition, None)
