"""The client that is always installed: kafka-python."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from operator import attrgetter
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.admin import ConfigResource
from kafka.net.compat import KafkaNetClient
from kafka.net.sasl.oauth import AbstractTokenProvider
from kafka.structs import OffsetAndMetadata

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

_VALUE, _OFFSET = attrgetter("value"), attrgetter("offset")
_REFUSALS = (AccessError, errors.SaslAuthenticationFailedError, errors.AuthorizationError)
_TOO_LARGE = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError)
_CLIENTS = (KafkaConsumer, KafkaProducer, KafkaAdminClient)


class _LastFailure(logging.Handler):
    """kafka-python logs why a connection failed, and raises only that it timed out."""

    cause: Exception | None = None

    def emit(self, record: logging.LogRecord) -> None:
        # A refusal stands: a broker hangs up right after it, and some tries see only that.
        is_failure = str(record.msg).startswith(("Connection failed", "Bootstrap connection"))
        if is_failure and not isinstance(self.cause, _REFUSALS):
            self.cause = next((it for it in record.args or () if isinstance(it, Exception)), None)


_last_failure = _LastFailure()
_logger = logging.getLogger("kafka")
_logger.addHandler(_last_failure)
_logger.setLevel(logging.WARNING)
_logger.propagate = False  # it logs each of its retries as an error


def connect(client: Any, settings: KafkaSettings, **options: object) -> Any:
    """An instance of one of kafka-python's three clients."""
    common = {
        "bootstrap_servers": list(settings.brokers),
        "client_id": "streamd",
        "bootstrap_timeout_ms": interface.CONNECT_SECONDS * 1000,
        "request_timeout_ms": interface.REQUEST_SECONDS * 1000,
        "reconnect_backoff_max_ms": 1000,
        "security_protocol": security.protocol(settings),
        "ssl_context": security.tls_context(settings),
        "sasl_mechanism": settings.sasl_mechanism or None,
        "sasl_plain_username": settings.username or None,
        "sasl_plain_password": security.password(settings) or None,
    }
    if settings.sasl_mechanism == "OAUTHBEARER":
        common["sasl_oauth_token_provider"] = _TokenProvider(settings)
    options |= _passed_through(client, settings)
    with ExitStack() as on_failure, translated():
        # A constructor that fails leaves its network thread running, one for each retry.
        def network(**config: object) -> KafkaNetClient:
            opened = KafkaNetClient(**config)
            on_failure.callback(opened.close)
            # The option of this name does not get through to where it is read.
            opened.cluster.config["allow_auto_create_topics"] = False
            return opened

        try:
            instance = client(**common | options, kafka_client=network)
        except (errors.KafkaConfigurationError, TypeError, ValueError, AssertionError) as error:
            if not settings.options:
                raise
            raise InputError(f"kafka.options: kafka-python refuses them: {error}") from None
        on_failure.pop_all()
    return instance


class _TokenProvider(AbstractTokenProvider):
    def __init__(self, settings: KafkaSettings) -> None:
        self._tokens, self._extensions = security.Tokens(settings), settings.oauth_extensions
        self._tokens.current()  # so that a refusal is raised as what it is

    def token(self) -> str:
        return self._tokens.current().value

    def extensions(self) -> dict[str, str]:
        return self._extensions


def _passed_through(client: Any, settings: KafkaSettings) -> dict[str, object]:
    """Those of `kafka.options` that this client knows."""
    options: dict[str, object] = {}
    for key, value in settings.client_options.items():
        name = key.replace(".", "_")
        if not any(name in each.DEFAULT_CONFIG for each in _CLIENTS):
            raise InputError(f"kafka.options: kafka-python has no option {name}")
        if name in client.DEFAULT_CONFIG:
            options[name] = value
    return options


@contextmanager
def translated() -> Iterator[None]:
    """Turns kafka-python's errors into those of the interface."""
    _last_failure.cause = None
    try:
        yield
    except errors.KafkaError as error:
        is_vague = isinstance(error, errors.KafkaTimeoutError | errors.NodeNotReadyError)
        cause = (is_vague and _last_failure.cause) or error
        if isinstance(error, _TOO_LARGE):
            raise TooLargeError(str(error)) from error
        # A producer that may write nowhere is refused its id, with the reason only in the text.
        is_refusal = isinstance(cause, _REFUSALS) or "AuthorizationFailedError" in str(cause)
        raise (AccessError if is_refusal else BrokerError)(str(cause)) from error


class Consumer:
    def __init__(self, settings: KafkaSettings) -> None:
        self._next: dict[Partition, int] = {}
        with ExitStack() as stack:
            # The consumer's own metadata calls are cached, or wait for ever on a dead broker.
            self.admin = Admin(settings)
            stack.callback(self.admin.close)
            self._consumer = connect(
                KafkaConsumer,
                settings,
                enable_auto_commit=False,
                auto_offset_reset="none",
                isolation_level="read_committed",
                fetch_min_bytes=interface.FETCH_BYTES,
                fetch_max_wait_ms=interface.FETCH_WAIT_MS,
                receive_message_max_bytes=interface.MAX_RESPONSE_BYTES,
                metrics_enabled=False,
            )
            stack.pop_all()

    def offsets(self, partitions: Collection[Partition], time_ms: int) -> dict[Partition, int]:
        asked = _native(partitions)
        try:
            with translated():
                if time_ms == interface.EARLIEST:
                    found = self._consumer.beginning_offsets(asked)
                elif time_ms == interface.LATEST:
                    found = self._consumer.end_offsets(asked)
                else:
                    marks = self._consumer.offsets_for_times(dict.fromkeys(asked, time_ms))
                    found = {key: mark.offset if mark else -1 for key, mark in marks.items()}
        except KeyError as error:  # kafka-python's word for a partition that has lost its leader
            raise BrokerError(f"no offset for {error}") from error
        return {Partition(*key): offset for key, offset in found.items()}

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        self._next = dict(offsets)
        self._consumer.assign(_native(offsets))
        for partition, offset in offsets.items():
            self._consumer.seek(TopicPartition(*partition), offset)

    def pause(self, partitions: Collection[Partition]) -> None:
        self._consumer.pause(*_native(partitions))

    def resume(self, partitions: Collection[Partition]) -> None:
        self._consumer.resume(*_native(partitions))

    def fetch(self, limit: int) -> list[Chunk]:
        chunks = []
        with translated():
            fetched = self._consumer.poll(interface.FETCH_WAIT_MS, limit)
            for partition, known in self._next.items():
                key = TopicPartition(*partition)
                if records := fetched.get(key):
                    chunks.append(_chunk(partition, records))
                elif (position := self._consumer.position(key, timeout_ms=0) or 0) > known:
                    chunks.append(Chunk(partition, position))
        self._next.update((chunk.partition, chunk.next_offset) for chunk in chunks)
        return chunks

    def close(self) -> None:
        self.admin.close()
        self._consumer.close(autocommit=False, timeout_ms=1000)


class Group:
    def __init__(self, settings: KafkaSettings) -> None:
        options = {"enable_auto_commit": False, "metrics_enabled": False}
        self._consumer = connect(KafkaConsumer, settings, group_id=settings.group, **options)

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        marks = {TopicPartition(*key): OffsetAndMetadata(at, "", -1) for key, at in offsets.items()}
        with translated():
            self._consumer.commit(marks, timeout_ms=2000)

    def close(self) -> None:
        self._consumer.close(autocommit=False, timeout_ms=1000)


def _native(partitions: Iterable[Partition]) -> list[TopicPartition]:
    return [TopicPartition(*partition) for partition in partitions]


def _chunk(partition: Partition, records: list[Any]) -> Chunk:
    first, last = records[0], records[-1]
    return Chunk(
        partition,
        last.offset + 1,
        list(map(_VALUE, records)),
        interface.offsets_between(first.offset, last.offset, map(_OFFSET, records), len(records)),
        interface.fingerprint(first.value, first.timestamp),
        interface.fingerprint(last.value, last.timestamp),
        [record.key for record in records],
        [record.headers for record in records],
    )


class Admin:
    def __init__(self, settings: KafkaSettings) -> None:
        self._admin = connect(KafkaAdminClient, settings)

    def _describe(self, topic: str) -> Any:
        with translated():
            (found,) = self._admin.describe_topics([topic])
            error = errors.for_code(found["error_code"])
            if error not in (errors.NoError, errors.UnknownTopicOrPartitionError):
                raise error(topic)
        return found

    def leaders(self, topic: str) -> dict[Partition, int]:
        partitions = self._describe(topic)["partitions"]
        return {Partition(topic, it["partition_index"]): it["leader_id"] for it in partitions}

    def topic_id(self, topic: str) -> str:
        return str(self._describe(topic).get("topic_id"))

    def create(self, topic: str, partitions: int, configs: Mapping[str, str]) -> bool:
        with translated(), suppress(errors.TopicAlreadyExistsError):
            self._admin.create_topics({topic: {"num_partitions": partitions, "configs": configs}})
            return True
        return False

    def config(self, topic: str, name: str) -> str | None:
        with translated():
            asked = ConfigResource("topic", topic, [name])
            configs = self._admin.describe_configs([asked], config_filter="all")["topic"][topic]
        return configs.get(name, {}).get("value")

    def close(self) -> None:
        self._admin.close()


class Producer:
    def __init__(self, settings: KafkaSettings, timeout_seconds: float) -> None:
        self._timeout_seconds = timeout_seconds
        timeout_ms = max(int(timeout_seconds * 1000), 100)
        self._open = partial(
            connect,
            KafkaProducer,
            settings,
            compression_type=None if settings.compression == "none" else settings.compression,
            batch_size=256 << 10,
            linger_ms=5,
            max_request_size=interface.MAX_MESSAGE_BYTES,
            max_block_ms=timeout_ms,
            request_timeout_ms=timeout_ms // 2,
            delivery_timeout_ms=timeout_ms,
            metrics_enabled=False,
        )
        self._producer = self._open()

    def send(self, topic: str, messages: Iterable[Message]) -> None:
        try:
            self._send(topic, messages)
        except TooLargeError:  # after which this producer would refuse everything
            self.close()
            self._producer = self._open()
            raise

    def _send(self, topic: str, messages: Iterable[Message]) -> None:
        with translated():
            receipts = [
                self._producer.send(topic, value, key, list(headers), partition, time_ms)
                for value, key, partition, time_ms, headers in messages
            ]
            self._producer.flush(self._timeout_seconds + 1)
            # `flush` returns cleanly after a failed delivery.
            for receipt in receipts:
                receipt.get(timeout=0)

    def close(self) -> None:
        with suppress(errors.KafkaTimeoutError):  # over messages that were given up already
            self._producer.close(timeout=0)
