"""HTTP requests to a server whose URL may itself be a secret."""

from __future__ import annotations

import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

from connectors.backoff import RetryableError
from connectors.errors import InputError

if TYPE_CHECKING:
    import httpx

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class StatusError(RetryableError):
    """The server answered, but not with success."""

    def __init__(self, host: str, status: int, retry_after_seconds: float = 0.0) -> None:
        super().__init__(f"{host} answered with HTTP status {status}", retry_after_seconds)
        self.status = status


class UnreachableError(OSError):
    """No connection could be made, or the server said nothing in time."""


class DroppedError(OSError):
    """The server took the connection, and ended it without a whole answer."""


class HttpClient:
    """One server. A user and password in the URL are sent as HTTP basic authentication.

    Errors name the host and nothing else of the URL. Redirects are not followed: one would turn a
    POST into a GET, and report success. Proxy variables hold for every host but this machine.
    """

    def __init__(
        self, url: str, timeout_seconds: float, trust: ssl.SSLContext | None = None
    ) -> None:
        import httpx  # slow to import, and most commands never send a request

        parts = urlsplit(url)
        self.host = parts.netloc.rpartition("@")[2]
        self._parts = parts._replace(netloc=self.host)
        login = unquote(parts.username or ""), unquote(parts.password or "")
        self._client = httpx.Client(
            auth=None if parts.username is None else login,
            headers={"User-Agent": "streamd"},
            timeout=timeout_seconds,
            verify=trust or ssl.create_default_context(),
            trust_env=parts.hostname not in _LOOPBACK,
        )

    @contextmanager
    def request(
        self,
        method: str,
        path: str = "",
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Iterator[httpx.Response]:
        """The answer, whatever its status, with its body not yet read. `path` extends the URL's.

        Raises `OSError` if there is no answer, or if reading it fails.
        """
        import httpx

        parts, (path, _, query) = self._parts, path.partition("?")
        parts = parts._replace(query="&".join(filter(None, (parts.query, query))))
        if path:
            parts = parts._replace(path=parts.path.rstrip("/") + path)
        try:
            with self._client.stream(
                method, parts.geturl(), content=body, headers=headers
            ) as response:
                yield response
        except (httpx.ProtocolError, httpx.DecodingError, httpx.InvalidURL) as error:
            raise DroppedError(
                f"{self.host} gave no HTTP answer ({type(error).__name__})"
            ) from None
        except (httpx.ReadError, httpx.WriteError) as error:
            raise DroppedError(f"{self.host} dropped the connection: {error}") from None
        except (httpx.HTTPError, UnicodeError) as error:
            raise UnreachableError(f"cannot reach {self.host}: {error}") from None

    def close(self) -> None:
        """Drop the connections that were kept open."""
        self._client.close()


def trusted_authorities(ca_file: str, key: str) -> ssl.SSLContext:
    """Those of the PEM file that the setting `key` names, or the system's if it is empty."""
    try:
        return ssl.create_default_context(cafile=ca_file or None)
    except OSError as error:
        raise InputError(f"{key}: cannot read {ca_file} as PEM: {error}") from None
