"""Posting JSON to a URL that may itself be a secret."""

from __future__ import annotations

import base64
import ssl
import urllib.request
from collections.abc import Iterator, Mapping
from http.client import HTTPException
from urllib.error import HTTPError, URLError
from urllib.parse import unquote, urlsplit

from connectors.errors import InputError
from connectors.sinks import Alerts
from connectors.sinks.settings import SinkSettings

_ALERTS_PER_REQUEST = 64


class Endpoint:
    """A user and password in the URL are sent as HTTP basic authentication."""

    def __init__(self, url: str, settings: SinkSettings) -> None:
        parts = urlsplit(url)
        self._host = parts.netloc.rpartition("@")[2]
        self._url = parts._replace(netloc=self._host).geturl()
        self._timeout_seconds = settings.timeout_seconds
        self._headers = {"Content-Type": "application/json", "User-Agent": "streamd"}
        if parts.username is not None:
            login = unquote(f"{parts.username}:{parts.password or ''}").encode()
            self._headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
        # There is no redirect handler: it would turn the POST into a GET, and report success.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.HTTPHandler())
        self._opener.add_handler(urllib.request.HTTPDefaultErrorHandler())
        self._opener.add_handler(urllib.request.HTTPErrorProcessor())
        if parts.scheme == "https":
            self._opener.add_handler(urllib.request.HTTPSHandler(context=_trust(settings.ca_file)))
        if parts.hostname not in ("localhost", "127.0.0.1", "::1"):
            self._opener.add_handler(urllib.request.ProxyHandler())

    def post(self, body: bytes, headers: Mapping[str, str]) -> None:
        request = urllib.request.Request(self._url, body, {**self._headers, **headers})
        try:
            self._opener.open(request, timeout=self._timeout_seconds).close()
        except HTTPError as error:
            error.close()
            raise OSError(f"{self._host} answered with HTTP status {error.code}") from None
        except HTTPException as error:
            raise OSError(f"{self._host} gave no HTTP answer ({type(error).__name__})") from None
        except (OSError, UnicodeError) as error:
            reason = error.reason if isinstance(error, URLError) else error
            raise OSError(f"cannot reach {self._host}: {reason}") from None


def requests_of(alerts: Alerts) -> Iterator[Alerts]:
    """The alerts in groups small enough for one request each."""
    for start in range(0, len(alerts), _ALERTS_PER_REQUEST):
        yield alerts[start : start + _ALERTS_PER_REQUEST]


def _trust(ca_file: str) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file or None)
    except OSError as error:
        raise InputError(f"alerts.ca_file: cannot read {ca_file} as PEM: {error}") from None
