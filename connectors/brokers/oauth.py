"""Tokens for SASL/OAUTHBEARER: from a file that something else renews, or from a token endpoint."""

from __future__ import annotations

import time
from contextlib import closing
from typing import NamedTuple
from urllib.parse import quote_plus, urlencode, urlsplit

import msgspec

from connectors.brokers import interface, security
from connectors.brokers.interface import AccessError, BrokerError
from connectors.brokers.settings import KafkaSettings
from connectors.http import HttpClient, trusted_authorities

_UNSTATED_SECONDS = 300.0


class Token(NamedTuple):
    value: str
    expiry_time: float  # epoch seconds


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float = _UNSTATED_SECONDS


class Tokens:
    """The password is the token, or with `oauth_url` the client's secret (RFC 6749, 4.4)."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._token, self._renewal_time = Token("", 0.0), 0.0

    def current(self) -> Token:
        """A token with time left. Raises `BrokerError`, whose message holds no secret."""
        now = time.time()
        if not self._settings.oauth_url:
            return Token(security.password(self._settings), now + _UNSTATED_SECONDS)
        if now >= self._renewal_time:
            grant = self._request()
            self._token = Token(grant.access_token, now + grant.expires_in)
            self._renewal_time = now + grant.expires_in / 2
        return self._token

    def _request(self) -> _Grant:
        settings, parts = self._settings, urlsplit(self._settings.oauth_url)
        login = f"{quote_plus(settings.username)}:{quote_plus(security.password(settings))}"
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
