"""Who may read the server, and write to it."""

from __future__ import annotations

import hmac
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse, Response
from starlette.types import Scope

from connectors.errors import InputError
from connectors.secrets import read_secret
from streamd.config.drivers import ServerSettings

_READS = ("GET", "HEAD")
_PROBES = ("/-/healthy", "/-/ready")


class Access:
    """With a token, every route that holds data asks for it.

    Without one, loopback is no protection against a web page whose own name has been pointed at
    127.0.0.1, so a request must name this machine in its Host header. A browser says in Origin
    which site made it write, and only the dashboard's own may.
    """

    def __init__(self, settings: ServerSettings, address: str, public_url: str = "") -> None:
        """`address` is the IP address that the server binds."""
        self._token = read_secret(settings.token, settings.token_file, "server.token").encode()
        self._hosts = _names([*settings.hosts, settings.listen, public_url.partition("//")[2]])
        self._public_origin = _authority(public_url)
        self._is_loopback = ip_address(address).is_loopback
        if not (self._token or self._is_loopback or settings.allow_anonymous):
            raise InputError(
                f"server.listen = {settings.listen} can be reached from other machines; set "
                "server.token_file or STREAMD_SERVER_TOKEN, or server.allow_anonymous = true"
            )

    def refusal(self, scope: Scope) -> Response | None:
        """The response that turns a request away, or None if it may go on."""
        path, headers = scope["path"], Headers(scope=scope)
        if path in _PROBES:
            return None
        if scope["method"] not in _READS and self._is_foreign(headers):
            detail = (
                "a write from another site is refused; if this is the dashboard, set dashboard.url"
            )
            return JSONResponse({"detail": detail}, 403)
        if self._token:
            holds_no_data = path == "/" or path.startswith("/static/")
            if holds_no_data or self._is_token(headers.get("authorization", "")):
                return None
            detail = "send the server's token in the header Authorization: Bearer TOKEN"
            return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})
        if self._is_loopback and not self._is_ours(headers.get("host", "")):
            detail = "this host name is not known here; add it to server.hosts, or set a token"
            return JSONResponse({"detail": detail}, 403)
        return None

    def _is_foreign(self, headers: Headers) -> bool:
        if "origin" not in headers:
            return False
        origin, host = _authority(headers["origin"]), headers.get("host", "").lower()
        is_same_site = origin == host and bool(self._token or self._is_ours(host))
        return not (origin and (is_same_site or origin == self._public_origin))

    def _is_token(self, authorization: str) -> bool:
        scheme, _, given = authorization.partition(" ")
        matches = hmac.compare_digest(given.strip().encode("latin-1"), self._token)
        return matches and scheme.lower() == "bearer"

    def _is_ours(self, host: str) -> bool:
        for name in _names([host]):
            with suppress(ValueError):
                return bool(ip_address(name))  # no one can point a number somewhere else
            return name == "localhost" or name in self._hosts
        return False


def _authority(url: str) -> str:
    """A URL's `host:port` as a browser writes it; empty if it has none."""
    scheme, _, rest = url.lower().partition("://")
    default_port = {"http": ":80", "https": ":443"}.get(scheme)
    return rest.partition("/")[0].removesuffix(default_port) if default_port else ""


def _names(authorities: Iterable[str]) -> set[str]:
    """The host names of `host:port` texts, in lower case."""
    names = set()
    for authority in authorities:
        with suppress(ValueError):
            names.add(urlsplit(f"//{authority}").hostname or "")
    return names - {""}
