"""A chain into a Kafka topic: a header, then one message for each of the block's transactions."""

from __future__ import annotations

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from itertools import count

from connectors.backoff import Backoff
from connectors.brokers import open_producer
from connectors.brokers.interface import AccessError, BrokerError, TooLargeError
from connectors.brokers.loading import TIMEOUT_SECONDS, Destination, dealt
from connectors.events import Kind
from connectors.formats.messages import encoded
from connectors.formats.settings import InputSettings
from connectors.sources.chain.follower import Follower, Link, OpenServer, Step
from connectors.sources.chain.settings import ChainSettings
from connectors.sources.chain.source import chain_decoder
from connectors.sources.chain.tail import Tail, check_start, read_tail
from connectors.sources.read_ahead import ReadAhead

_LONGEST_RETRY_SECONDS = 5.0
_POLL_SECONDS = 0.2
_PROGRESS_SECONDS = 10.0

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
    check_start(tail, to.name, settings.from_height)
    if cursor := tail.cursor():
        notify(f"going on from block {cursor.next_height - 1:,}, the last in {to.name}")
    link, topic, turn, due = Link(notify), None, tail.turn, 0.0
    follower = Follower(open_server(settings, link), settings, link, cursor)
    with (
        closing(ReadAhead(follower.steps(), link.stop)) as steps,
        closing(open_producer(to.settings, TIMEOUT_SECONDS)) as producer,
    ):
        while True:
            if (step := steps.next(_POLL_SECONDS)) is None:
                yield 0
                continue
            topic = topic or to.ensure()  # not before the server has answered
            for log in encoder.logs(step):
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

    def logs(self, step: Step) -> Iterator[_Log]:
        for header in step.left:
            self._left.add(header.hash)
            self._begun = ""
            self.notify(f"block {header.height:,} has left the chain")
            yield [(header.message(sequence=next(self._sequence), confirmations=-1), header.time)]
        for header, messages, _ in step.blocks:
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
