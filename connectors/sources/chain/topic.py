"""A chain into a Kafka topic: a header, then one message for each of the block's transactions.

The producer keeps no state of its own. It finds where it stopped by reading the end of the topic.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from itertools import count
from typing import NamedTuple

import msgspec

from connectors.backoff import Backoff
from connectors.brokers import open_consumer, open_producer
from connectors.brokers.interface import (
    EARLIEST,
    LATEST,
    AccessError,
    BrokerError,
    Partition,
    TooLargeError,
)
from connectors.brokers.settings import KafkaSettings
from connectors.brokers.topics import TIMEOUT_SECONDS, Destination, dealt
from connectors.errors import InputError
from connectors.events import Kind
from connectors.formats.messages import encoded
from connectors.formats.settings import InputSettings
from connectors.sources.chain.follower import Cursor, Follower, Link, OpenServer, Step
from connectors.sources.chain.server import Header
from connectors.sources.chain.settings import ChainSettings
from connectors.sources.chain.source import chain_decoder
from connectors.sources.read_ahead import ReadAhead

_LONGEST_RETRY_SECONDS = 5.0
_POLL_SECONDS = 0.2
_PROGRESS_SECONDS = 10.0
_FIRST_DEPTH = 8192  # messages of each partition in which the last header is first looked for
_MOST_MESSAGES = 2_000_000  # that are searched for it, in all partitions
_PATIENCE_SECONDS = 30.0

_Log = list[tuple[bytes, float]]  # values with their event times


def copy_chain(
    open_server: OpenServer,
    settings: ChainSettings,
    input_settings: InputSettings,
    to: Destination,
    notify: Callable[[str], None],
) -> Generator[int, None, None]:
    """Follow the chain for ever. Yields the number of messages sent so far, several times a second.

    Once the brokers have answered, they are waited for like the server.
    """
    sent, reached, backoff = 0, False, Backoff(0.5, _LONGEST_RETRY_SECONDS)
    while True:
        try:
            tail = read_tail(to.settings, to.name)
            reached = True
            backoff.succeeded()
            for more in _copy(open_server, settings, _Encoder(input_settings, tail, notify), to):
                yield (sent := sent + more)
        except BrokerError as error:
            if not reached or isinstance(error, AccessError | TooLargeError):
                raise
            if not backoff.failures:
                notify(f"cannot write to {to.name}: {error}; waiting for the brokers")
            yield sent
            time.sleep(backoff.failed())


def _copy(
    open_server: OpenServer, settings: ChainSettings, encoder: _Encoder, to: Destination
) -> Iterator[int]:
    """Each block is acknowledged before the next is begun, which is what a restart relies on."""
    tail, notify = encoder.tail, encoder.notify
    if tail.values and not tail.headers and settings.from_height is None:
        raise InputError(
            f"the topic {to.name} has messages, but no block header to go on from; "
            "say where with --from-height H"
        )
    if cursor := tail.cursor():
        notify(f"going on from block {cursor.next_height - 1:,}, the last in {to.name}")
    link, topic, turn, due = Link(notify), None, tail.turn, 0.0
    server = open_server(settings, link)
    follower = Follower(server, settings, link, cursor)
    with (
        closing(ReadAhead(follower.steps(), link.stop)) as steps,
        closing(open_producer(to.settings, TIMEOUT_SECONDS)) as producer,
    ):
        while True:
            if (step := steps.next(_POLL_SECONDS)) is None:
                yield 0
                continue
            if topic is None:  # not before the server has answered
                topic = to.ensure()
                if server.keeps_order and topic.partitions > 1:
                    notify("this chain's messages must stay in order, so all go to partition 0")
                    topic = topic._replace(partitions=1)
            for log in encoder.logs(step, server.keeps_order):
                producer.send(to.name, list(dealt(topic, log, turn)))
                turn += len(log)
                yield len(log)
            height = step.cursor.next_height - 1
            if step.blocks and (height >= link.best_height or time.monotonic() >= due):
                due = time.monotonic() + _PROGRESS_SECONDS
                notify(f"sent block {height:,} of {max(link.best_height, height):,}")


class _Encoder:
    """Leaves out what the topic already holds of the block that a restart cut short."""

    def __init__(self, settings: InputSettings, tail: Tail, notify: Callable[[str], None]) -> None:
        self.tail, self.notify = tail, notify
        self._decoder = chain_decoder(settings, notify)
        last = tail.headers[-1] if tail.headers else None
        self._sequence = count(last.sequence + 1 if last else 0)
        # A block that was left, and has come back, is sent again in whole.
        self._left = {header.hash for header in tail.headers if header.confirmations < 0}
        self._begun = last.hash if last and last.confirmations >= 0 else ""

    def logs(self, step: Step, as_they_are: bool) -> Iterator[_Log]:
        for header in step.left:
            self._left.add(header.hash)
            self._begun = ""
            self.notify(f"block {header.height:,} has left the chain")
            yield [(header.message(sequence=next(self._sequence), confirmations=-1), header.time)]
        for header, messages, _ in step.blocks:
            if as_they_are:
                log = [(each, header.time) for each in messages if each != header.message()]
            else:
                log = self._transactions(messages, f"block {header.height}")
            if header.hash not in self._left:
                log = [each for each in log if each[0] not in self.tail.values]
            if header.hash != self._begun:
                log.insert(0, (header.message(sequence=next(self._sequence)), header.time))
            if log:
                yield log
        if step.unconfirmed:
            yield self._transactions(list(step.unconfirmed), "the mempool")

    def _transactions(self, messages: list[bytes], place: str) -> _Log:
        batch, _ = self._decoder.decode(messages, lambda _: place)
        for reject in batch.rejects:
            self.notify(f"not sent, from {reject.position}: {reject.reason}")
        records = zip(encoded(batch), batch.time.tolist(), batch.kind.tolist(), strict=True)
        return [(value, stamp) for value, stamp, kind in records if not Kind.is_header(kind)]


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
    """The end of the topic, back to its last header if it has one."""
    with closing(open_consumer(settings)) as consumer:
        partitions = sorted(consumer.admin.leaders(topic))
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
