"""Opening a client, and its errors as those of the interface."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from connectors.brokers import interface, security
from connectors.brokers.interface import (
    AccessError,
    BrokerError,
    Partition,
    TooLargeError,
)
from connectors.brokers.oauth import Tokens
from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError

_REFUSALS = (
    KafkaError._AUTHENTICATION,
    KafkaError.SASL_AUTHENTICATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
)
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
# A consumer looks for its group's coordinator even if it never joins or commits.
GROUP_FAULTS = (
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
        elif error.code() in GROUP_FAULTS:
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
    def translated(self, poll: Callable[[float], object] = lambda _: None) -> Iterator[None]:
        """Turns librdkafka's errors into those of the interface. `poll` runs the callbacks."""
        try:
            yield
        except KafkaException as error:
            if error.args[0].code() in (KafkaError._TRANSPORT, KafkaError._TIMED_OUT):
                poll(0.01)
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
    tokens = Tokens(settings)
    tokens.current()  # so that a refusal is raised as what it is
    return lambda _: (*tokens.current(), settings.username or "streamd", settings.oauth_extensions)


def leaders_of(client: Any, topic: str) -> dict[Partition, int]:
    """The broker that leads each partition, or -1; empty if there is no such topic."""
    found = client.list_topics(topic, interface.CONNECT_SECONDS).topics[topic]
    if found.error and found.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
        raise KafkaException(found.error)
    return {Partition(topic, number): it.leader for number, it in found.partitions.items()}
