"""Logging in to Kafka: TLS, SASL passwords, and tokens for SASL/OAUTHBEARER."""

import ssl
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote_plus, urlencode, urlsplit

import msgspec

from connectors.brokers import interface
from connectors.brokers.interface import AccessError, BrokerError
from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError
from connectors.http import HttpClient, trusted_authorities
from connectors.secrets import read_secret

_UNSTATED_SECONDS = 300.0  # the life of a token that comes without one


def check_access(settings: KafkaSettings) -> None:
    """Raise `InputError` for whatever would keep any client from connecting."""
    if not settings.brokers:
        raise InputError("no Kafka broker is named; give --brokers HOST:PORT or set kafka.brokers")
    password(settings)
    tls_context(settings)


def protocol(settings: KafkaSettings) -> str:
    """Kafka's `security.protocol`."""
    transport = "SSL" if settings.tls else "PLAINTEXT"
    return f"SASL_{transport}" if settings.sasl_mechanism else transport


def password(settings: KafkaSettings) -> str:
    """The SASL password, read anew."""
    secret = read_secret(settings.password, settings.password_file, "kafka.password")
    if settings.sasl_mechanism and not secret:
        raise InputError(
            "SASL needs a password or a token; set kafka.password_file or STREAMD_KAFKA_PASSWORD"
        )
    return secret


def key_password(settings: KafkaSettings) -> str:
    """The password of the client's TLS key, read anew."""
    return read_secret(settings.key_password, settings.key_password_file, "kafka.key_password")


def tls_context(settings: KafkaSettings) -> ssl.SSLContext | None:
    """The authorities and the client certificate; None without TLS."""
    if not settings.tls:
        return None
    for key in ("ca_file", "certificate_file", "key_file"):
        if (path := getattr(settings, key)) and not Path(path).is_file():
            raise InputError(f"kafka.{key}: there is no file {path}")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if settings.ca_file:
            context.load_verify_locations(settings.ca_file)
        else:
            context.load_default_certs()
    except OSError as error:
        raise InputError(f"kafka.ca_file: cannot read {settings.ca_file} as PEM: {error}") from None
    if settings.certificate_file:
        # A password, even an empty one, keeps OpenSSL from prompting on the terminal.
        secret = key_password(settings)
        try:
            context.load_cert_chain(settings.certificate_file, settings.key_file or None, secret)
        except OSError as error:
            raise InputError(
                f"kafka.certificate_file: cannot load {settings.certificate_file} and its key "
                f"({error}); both must be PEM, and an encrypted key needs kafka.key_password"
            ) from None
    return context


class Token(NamedTuple):
    value: str
    expiry_time: float  # epoch seconds


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float = _UNSTATED_SECONDS


class Tokens:
    """The password is the token, perhaps in a file that something else renews.

    With `oauth_url` it is the client's secret, and that endpoint gives tokens (RFC 6749, 4.4).
    """

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._token, self._renewal_time = Token("", 0.0), 0.0

    def current(self) -> Token:
        """A token with time left. Raises `BrokerError`, whose message holds no secret."""
        now = time.time()
        if not self._settings.oauth_url:
            return Token(password(self._settings), now + _UNSTATED_SECONDS)
        if now >= self._renewal_time:
            grant = self._request()
            self._token = Token(grant.access_token, now + grant.expires_in)
            self._renewal_time = now + grant.expires_in / 2
        return self._token

    def _request(self) -> _Grant:
        settings, parts = self._settings, urlsplit(self._settings.oauth_url)
        login = f"{quote_plus(settings.username)}:{quote_plus(password(settings))}"
        # The client decodes a URL's login once, and the endpoint expects it form-encoded.
        netloc = f"{login.replace('%', '%25')}@{parts.netloc.rpartition('@')[2]}"
        form = {"grant_type": "client_credentials"}
        form |= {"scope": settings.oauth_scope} if settings.oauth_scope else {}
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        trust = trusted_authorities("", "kafka.ca_file")
        if settings.ca_file:
            trust.load_verify_locations(settings.ca_file)
        url = parts._replace(netloc=netloc).geturl()
        try:
            with (
                closing(HttpClient(url, interface.REQUEST_SECONDS, trust)) as client,
                client.request("POST", body=urlencode(form).encode(), headers=headers) as answer,
            ):
                status, body = answer.status_code, answer.read()
        except OSError as error:
            raise BrokerError(f"no OAuth token: {error}") from None
        if status != 200:
            kind = AccessError if status in (400, 401, 403) else BrokerError
            raise kind(f"no OAuth token: {client.host} answered with HTTP status {status}")
        try:
            return msgspec.json.decode(body, type=_Grant, strict=False)
        except msgspec.DecodeError:
            raise BrokerError(f"no OAuth token in the answer of {client.host}") from None
