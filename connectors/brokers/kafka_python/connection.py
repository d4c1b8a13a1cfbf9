"""Opening a client, and its errors as those of the interface."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.net.compat import KafkaNetClient
from kafka.net.sasl.oauth import AbstractTokenProvider

from connectors.brokers import interface, security
from connectors.brokers.interface import (
    AccessError,
    BrokerError,
    TooLargeError,
)
from connectors.brokers.oauth import Tokens
from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError

_REFUSALS = (AccessError, errors.SaslAuthenticationFailedError, errors.AuthorizationError)
_TOO_LARGE = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError)
_CLIENTS = (KafkaConsumer, KafkaProducer, KafkaAdminClient)


class _LastFailure(logging.Handler):
    """kafka-python logs why a connection failed, and raises only that it timed out."""

    cause: Exception | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if str(record.msg).startswith(("Connection failed", "Bootstrap connection")):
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
    with ExitStack() as on_failure, translated(), _naming_options(settings):
        # A constructor that fails leaves its network thread running, one for each retry.
        def network(**config: object) -> KafkaNetClient:
            opened = KafkaNetClient(**config)
            on_failure.callback(opened.close)
            # The option of this name does not get through to where it is read.
            opened.cluster.config["allow_auto_create_topics"] = False
            return opened

        instance = client(**common | options, kafka_client=network)
        on_failure.pop_all()
    return instance


class _TokenProvider(AbstractTokenProvider):
    def __init__(self, settings: KafkaSettings) -> None:
        self._tokens, self._extensions = Tokens(settings), settings.oauth_extensions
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
def _naming_options(settings: KafkaSettings) -> Iterator[None]:
    try:
        yield
    except (errors.KafkaConfigurationError, TypeError, ValueError, AssertionError) as error:
        if not settings.options:
            raise
        raise InputError(f"kafka.options: kafka-python refuses them: {error}") from None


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
        raise (AccessError if isinstance(cause, _REFUSALS) else BrokerError)(str(cause)) from error
