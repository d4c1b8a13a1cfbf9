"""The faster, optional client: confluent-kafka, on librdkafka."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from itertools import compress, count, groupby
from typing import Any

import confluent_kafka as native
from confluent_kafka import KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from connectors.brokers import interface, security
from connectors.brokers.interface import (
    AccessError,
    BrokerError,
    Chunk,
    Message,
    Partition,
    TooLargeError,
)
from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError

_WAIT_SECONDS = 0.02  # `consume` waits this long unless it gets all that it was asked for
_FETCHED: Any = native.Message
_REFUSALS = (
    KafkaError._AUTHENTICATION,
    KafkaError.SASL_AUTHENTICATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
)
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
# A consumer looks for its group's coordinator even if it never joins or commits.
_GROUP_FAULTS = (
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.NOT_COORDINATOR,
    KafkaError.INVALID_GROUP_ID,
)

# librdkafka would write each of its retries to standard error.
_silent = logging.Logger("librdkafka")
_silent.addHandler(logging.NullHandler())


class Failures:
    """librdkafka tells a callback why a connection failed; calls only say that they timed out."""

    def __init__(self) -> None:
        self.cause: KafkaError | None = None
        self.all_down = False

    def note(self, error: KafkaError) -> None:
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            self.all_down = True
        elif error.code() in _GROUP_FAULTS:
            return
        elif self.cause is None or self.cause.code() not in _REFUSALS:
            self.cause = error

    def explain(self, error: KafkaError) -> BrokerError:
        is_vague = error.code() < 0 and error.code() != KafkaError._AUTO_OFFSET_RESET
        error = self.cause if is_vague and self.cause is not None else error
        if error.code() in _TOO_LARGE:
            return TooLargeError(error.str())
        return (AccessError if error.code() in _REFUSALS else BrokerError)(error.str())

    @contextmanager
    def translated(self, poll: Callable[[float], object], ignored: int = 0) -> Iterator[None]:
        """Turns librdkafka's errors into those of the interface. `poll` runs the callbacks."""
        try:
            yield
        except KafkaException as error:
            if error.args[0].code() in (KafkaError._TRANSPORT, KafkaError._TIMED_OUT):
                with suppress(KafkaException):
                    poll(0.01)
            if error.args[0].code() != ignored:
                raise self.explain(error.args[0]) from error


def open_client(
    client: Callable[..., Any],
    settings: KafkaSettings,
    failures: Failures,
    options: Mapping[str, object],
) -> Any:
    """An instance of one of the three clients, whose failures are noted in `failures`."""
    access = {
        "security.protocol": security.protocol(settings),
        "ssl.ca.location": settings.ca_file,
        "ssl.certificate.location": settings.certificate_file,
        "ssl.key.location": settings.key_file or settings.certificate_file,
        "ssl.key.password": security.key_password(settings),
        "sasl.mechanism": settings.sasl_mechanism,
    }
    login: dict[str, object]
    if settings.sasl_mechanism == "OAUTHBEARER":
        login = {"oauth_cb": _token_callback(settings)}
    else:
        login = {"sasl.username": settings.username, "sasl.password": security.password(settings)}
    common = {
        "bootstrap.servers": ",".join(settings.brokers),
        "client.id": "streamd",
        "reconnect.backoff.max.ms": 1000,
        "socket.keepalive.enable": True,
        "enable.metrics.push": False,
        "error_cb": failures.note,
        "logger": _silent,
    }
    try:
        given = {key: it for key, it in (access | login).items() if it}
        return client({**common, **given, **options, **settings.client_options})
    except KafkaException as error:
        if settings.options and error.args[0].code() == KafkaError._INVALID_ARG:
            raise InputError(f"kafka.options: {error.args[0].str()}") from None
        raise BrokerError(error.args[0].str()) from error


def _token_callback(settings: KafkaSettings) -> Callable[[str], tuple[Any, ...]]:
    tokens = security.Tokens(settings)
    tokens.current()  # so that a refusal is raised as what it is
    return lambda _: (*tokens.current(), settings.username or "streamd", settings.oauth_extensions)


class Consumer:
    def __init__(self, settings: KafkaSettings) -> None:
        self._failures = Failures()
        self.admin = Admin(settings)
        self._one_topic = len(set(settings.topics)) == 1
        options = {
            "group.id": settings.group or "streamd",  # required, though it is never joined
            "socket.timeout.ms": interface.REQUEST_SECONDS * 1000,
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "auto.offset.reset": "error",
            "isolation.level": "read_committed",
            "enable.partition.eof": True,  # the only news of markers at a partition's end
            "check.crcs": True,
            "fetch.min.bytes": interface.FETCH_BYTES,
            "fetch.wait.max.ms": interface.FETCH_WAIT_MS,
            "fetch.queue.backoff.ms": 10,
            "receive.message.max.bytes": interface.MAX_RESPONSE_BYTES,
        }
        self._consumer = open_client(native.Consumer, settings, self._failures, options)

    def offsets(self, partitions: Collection[Partition], time_ms: int) -> dict[Partition, int]:
        asked = _native(dict.fromkeys(partitions, time_ms))
        with self._translated():
            found = self._consumer.offsets_for_times(asked, interface.REQUEST_SECONDS)
            for mark in found:
                if mark.error:
                    raise KafkaException(mark.error)
        return {Partition(mark.topic, mark.partition): mark.offset for mark in found}

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        with self._translated():
            self._consumer.assign(_native(offsets))

    def pause(self, partitions: Collection[Partition]) -> None:
        with self._translated():
            self._consumer.pause([TopicPartition(*partition) for partition in partitions])

    def resume(self, partitions: Collection[Partition]) -> None:
        with self._translated():
            self._consumer.resume([TopicPartition(*partition) for partition in partitions])

    def fetch(self, limit: int) -> list[Chunk]:
        with self._translated():
            fetched = self._consumer.consume(limit, _WAIT_SECONDS)
            # Whatever answers next may be another log, so it must be checked before it is read.
            if self._failures.all_down:
                raise KafkaException(KafkaError(KafkaError._ALL_BROKERS_DOWN))
            return [chunk for run in self._runs(fetched) for chunk in _chunks(run)]

    def close(self) -> None:
        self.admin.close()
        self._consumer.close()

    def _runs(self, fetched: list[Any]) -> Iterator[list[Any]]:
        """Stretches of one partition. Each pass over the messages runs in C."""
        topics = [fetched] if self._one_topic else (g for _, g in groupby(fetched, _FETCHED.topic))
        return (list(run) for topic in topics for _, run in groupby(topic, _FETCHED.partition))

    def _translated(self) -> AbstractContextManager[None]:
        # After a failure the caller starts afresh, so what this consumes is not lost.
        return self._failures.translated(partial(self._consumer.consume, 100))


class Group:
    def __init__(self, settings: KafkaSettings) -> None:
        self._failures = Failures()
        options = {
            "group.id": settings.group,
            "enable.auto.commit": False,
            # These two bound how long a commit waits for a coordinator.
            "session.timeout.ms": 2000,
            "socket.timeout.ms": interface.REQUEST_SECONDS * 1000,
        }
        self._consumer = open_client(native.Consumer, settings, self._failures, options)

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        with self._failures.translated(self._consumer.poll):
            self._consumer.poll(0)  # renews a token
            for mark in self._consumer.commit(offsets=_native(offsets), asynchronous=False):
                if mark.error:
                    raise KafkaException(mark.error)

    def close(self) -> None:
        self._consumer.close()


def _native(offsets: Mapping[Partition, int]) -> list[TopicPartition]:
    return [TopicPartition(*partition, offset) for partition, offset in offsets.items()]


def _chunks(run: list[Any]) -> Iterator[Chunk]:
    """Errors, and the news that a partition's end was reached, come disguised as messages."""
    start = 0
    for stop in compress(count(), map(_FETCHED.error, run)):
        if start < stop:
            yield _chunk(run[start:stop])
        news = run[stop]
        if news.error().code() == KafkaError._PARTITION_EOF:
            yield Chunk(Partition(news.topic(), news.partition()), news.offset())
        elif news.error().code() not in _GROUP_FAULTS:
            raise KafkaException(news.error())
        start = stop + 1
    if start < len(run):
        yield _chunk(run[start:] if start else run)


def _chunk(messages: list[Any]) -> Chunk:
    first, last = messages[0], messages[-1]
    offsets = map(_FETCHED.offset, messages)
    return Chunk(
        Partition(first.topic(), first.partition()),
        last.offset() + 1,
        list(map(_FETCHED.value, messages)),
        interface.offsets_between(first.offset(), last.offset(), offsets, len(messages)),
        interface.fingerprint(first.value(), first.timestamp()[1]),
        interface.fingerprint(last.value(), last.timestamp()[1]),
        list(map(_FETCHED.key, messages)),
        list(map(_FETCHED.headers, messages)),
    )


class Admin:
    def __init__(self, settings: KafkaSettings) -> None:
        self._failures = Failures()
        options = {"allow.auto.create.topics": False}
        self._admin = open_client(AdminClient, settings, self._failures, options)

    def leaders(self, topic: str) -> dict[Partition, int]:
        with self._failures.translated(self._admin.poll):
            self._admin.poll(0)  # renews a token
            found = self._admin.list_topics(topic, interface.CONNECT_SECONDS).topics[topic]
            if found.error and found.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise KafkaException(found.error)
        return {Partition(topic, number): it.leader for number, it in found.partitions.items()}

    def topic_id(self, topic: str) -> str:
        with self._failures.translated(self._admin.poll, KafkaError.UNKNOWN_TOPIC_OR_PART):
            # librdkafka asks only the controller, and reading must not wait for one to be elected.
            cluster = self._admin.list_topics(topic, interface.CONNECT_SECONDS)
            if cluster.controller_id in cluster.brokers:
                return str(
                    self._ask(self._admin.describe_topics, TopicCollection([topic])).topic_id
                )
        return ""

    def create(self, topic: str, partitions: int, configs: Mapping[str, str]) -> bool:
        asked = NewTopic(topic, partitions, config=dict(configs))
        with self._failures.translated(self._admin.poll, KafkaError.TOPIC_ALREADY_EXISTS):
            self._ask(self._admin.create_topics, [asked])
            return True
        return False

    def config(self, topic: str, name: str) -> str | None:
        with self._failures.translated(self._admin.poll):
            found = self._ask(self._admin.describe_configs, [ConfigResource("topic", topic)])
        return found[name].value if name in found else None

    def close(self) -> None:
        """The client goes with its last reference."""
        del self._admin

    def _ask(self, request: Callable[..., Any], about: object) -> Any:
        (answer,) = request(about, request_timeout=interface.REQUEST_SECONDS).values()
        return answer.result()


class Producer:
    def __init__(self, settings: KafkaSettings, timeout_seconds: float) -> None:
        self._failures = Failures()
        self._timeout_seconds = timeout_seconds
        self._undelivered: list[KafkaError] = []
        options = {
            "enable.idempotence": True,
            "compression.type": settings.compression,
            "partitioner": "murmur2_random",  # as Java's and kafka-python's
            "batch.size": 256 << 10,
            "message.max.bytes": interface.MAX_MESSAGE_BYTES,
            "message.timeout.ms": max(int(timeout_seconds * 1000), 100),
            "queue.buffering.max.messages": 0,  # no limit: callers send a batch at a time
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: self._undelivered.append(error),
        }
        self._producer = open_client(native.Producer, settings, self._failures, options)

    def send(self, topic: str, messages: Iterable[Message]) -> None:
        produce = self._producer.produce
        self._undelivered.clear()
        with self._failures.translated(self._producer.poll):
            for value, key, partition, time_ms, headers in messages:
                number = -1 if partition is None else partition
                produce(topic, value, key, number, timestamp=time_ms or 0, headers=list(headers))
            deadline = time.monotonic() + self._timeout_seconds + 2
            # With reports of errors only, `flush` is not woken by success: ask in short steps.
            while self._producer.flush(0.005):
                if time.monotonic() > deadline:
                    raise KafkaException(KafkaError(KafkaError._MSG_TIMED_OUT))
        if self._undelivered:
            raise self._failures.explain(self._undelivered[0])

    def close(self) -> None:
        with suppress(KafkaException):  # a fatal error, which `send` has raised already
            self._producer.purge()
            self._producer.flush(0)
