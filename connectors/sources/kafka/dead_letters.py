"""Refused messages, copied to a topic by a thread of their own."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from contextlib import closing

from msgspec.structs import replace

from connectors.backoff import Backoff
from connectors.brokers import open_producer
from connectors.brokers.interface import (
    MESSAGE_BYTES,
    REQUEST_SECONDS,
    BrokerError,
    Message,
    Producer,
    TooLargeError,
)
from connectors.brokers.settings import KafkaSettings
from connectors.brokers.topics import ensure_topic
from connectors.errors import InputError
from connectors.sources.kafka.position import DeadLetter

MAX_WAITING_BYTES = 32 << 20
_REASON_LENGTH = 1000


class DeadLetters:
    """Delivers at least once: those that are still waiting go into the checkpoint."""

    def __init__(
        self, settings: KafkaSettings, waiting: Iterable[DeadLetter], notify: Callable[[str], None]
    ) -> None:
        self.dropped = 0
        self._settings, self._notify = settings, notify
        self._letters = list(waiting)
        self._bytes = sum(map(_size, self._letters))
        self._changed = threading.Condition()
        self._closed = self._overflowing = False
        self._backoff = Backoff(0.5, 10.0)
        self._thread = threading.Thread(target=self._run, name="dead-letters", daemon=True)
        self._thread.start()

    def post(self, value: bytes, position: str, reason: str) -> None:
        """Queue a refused message, or count it as dropped if too many wait."""
        letter = DeadLetter(value[:MESSAGE_BYTES], position, reason[:_REASON_LENGTH], len(value))
        with self._changed:
            if self._bytes + _size(letter) <= MAX_WAITING_BYTES:
                self._letters.append(letter)
                self._bytes += _size(letter)
                self._changed.notify()
                return
            self.dropped += 1
            told, self._overflowing = self._overflowing, True
        if not told:
            self._notify(f"too many dead letters are waiting; dropping them from {position} on")

    def waiting(self) -> list[DeadLetter]:
        """Those that the cluster has not yet acknowledged."""
        with self._changed:
            return list(self._letters)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(0.1 if self._backoff.failures else 2)

    def _run(self) -> None:
        topic = self._settings.dead_letter_topic
        while self._next_letters():
            try:
                ensure_topic(self._settings, topic)
                with closing(open_producer(self._settings, REQUEST_SECONDS)) as producer:
                    self._deliver(producer, topic)
            except (BrokerError, InputError) as error:
                if not self._backoff.failures:
                    self._notify(f"cannot write dead letters to {topic}: {error}; trying again")
                with self._changed:
                    if self._changed.wait_for(lambda: self._closed, self._backoff.failed()):
                        return

    def _deliver(self, producer: Producer, topic: str) -> None:
        while letters := self._next_letters():
            try:
                producer.send(topic, map(_message, letters))
            except TooLargeError:  # the topic's limit is lower than usual
                for letter in letters:
                    _send_what_fits(producer, topic, letter)
            with self._changed:
                del self._letters[: len(letters)]
                self._bytes -= sum(map(_size, letters))
                self._overflowing = False
                self._backoff.succeeded()

    def _next_letters(self) -> list[DeadLetter]:
        """The oldest letters, as soon as there are any; none once closed with nothing left."""
        with self._changed:
            self._changed.wait_for(lambda: self._letters or self._closed)
            return self._letters[:1000]


def _send_what_fits(producer: Producer, topic: str, letter: DeadLetter) -> None:
    try:
        producer.send(topic, [_message(letter)])
    except TooLargeError:
        if not letter.value:
            raise
        half = replace(letter, value=letter.value[: len(letter.value) // 2])
        _send_what_fits(producer, topic, half)


def _size(letter: DeadLetter) -> int:
    return len(letter.value) + len(letter.reason) + 300


def _message(letter: DeadLetter) -> Message:
    headers = {"streamd.position": letter.position, "streamd.reason": letter.reason}
    if letter.size > len(letter.value):
        headers["streamd.truncated-from"] = str(letter.size)
    encoded = [(name, text.encode(errors="replace")) for name, text in headers.items()]
    return Message(letter.value, headers=encoded)
