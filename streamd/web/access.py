"""Who may read the server, and write to it."""

from __future__ import annotations

import hmac
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import ip_address, ip_network
from typing import Literal, NamedTuple
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse, Response
from starlette.types import Scope

from connectors import logs
from connectors.errors import InputError
from connectors.secrets import read_secret
from streamd.config.drivers import ServerSettings
from streamd.state.users import ANONYMOUS, SERVER_TOKEN, User, Users, check_name

_READS = ("GET", "HEAD")
_PROBES = ("/-/healthy", "/-/ready")

Method = Literal["none", "token", "proxy"]


class Caller(NamedTuple):
    user: User
    method: Method  # by which she signed in


class Access:
    """With a token, users or a proxy, every route that holds data asks who is calling.

    Otherwise, loopback is no protection against a web page whose own name has been pointed at
    127.0.0.1, so a request must name this machine in its Host header. A browser says in Origin
    which site made it write, and only the dashboard's own may.
    """

    def __init__(
        self,
        settings: ServerSettings,
        address: str,
        public_url: str = "",
        users: Users | None = None,
    ) -> None:
        """`address` is the IP address that the server binds."""
        self._settings, self._users, self._trouble = settings, users, ""
        self._token = read_secret(settings.token, settings.token_file, "server.token").encode()
        self._proxies = [ip_network(peer) for peer in settings.proxy_peers]
        self._hosts = _names([*settings.hosts, settings.listen, public_url.partition("//")[2]])
        self._public_origin = _authority(public_url)
        self._is_loopback = ip_address(address).is_loopback
        self._is_locked = bool(self._token or self._proxies)
        if not (self._asks() or self._is_loopback or settings.allow_anonymous):
            raise InputError(
                f"server.listen = {settings.listen} can be reached from other machines; add a "
                "user with `streamd user add`, or set server.token_file or STREAMD_SERVER_TOKEN, "
                "or server.allow_anonymous = true"
            )

    def lock(self) -> None:
        """Ask everyone who she is, from now on."""
        self._is_locked = True

    def refusal(self, scope: Scope) -> Response | None:
        """The response that turns a request away. Or None, and then `scope` has its `caller`."""
        path, headers = scope["path"], Headers(scope=scope)
        if path in _PROBES:
            return None
        asks = self._asks()
        if scope["method"] not in _READS and self._is_foreign(headers, asks):
            detail = (
                "a write from another site is refused; if this is the dashboard, set dashboard.url"
            )
            return JSONResponse({"detail": detail}, 403)
        if asks and (path == "/" or path.startswith("/static/")):  # they hold no data
            return None
        try:
            found = self._signed_in(scope, headers) if asks else self._anonymous(headers)
        except (InputError, OSError) as error:
            if str(error) != self._trouble:
                logs.error("cannot read the users, so none can sign in", error=error)
            self._trouble = str(error)
            return JSONResponse({"detail": "the users cannot be read; see streamd's log"}, 503)
        if isinstance(found, Response):
            return found
        scope["caller"] = found
        return None

    def _asks(self) -> bool:
        """A server that has had a user never opens again."""
        if not self._is_locked and self._users and self._users.were_ever_added():
            self.lock()
        return self._is_locked

    def _anonymous(self, headers: Headers) -> Caller | Response:
        if not self._is_loopback:  # a passer-by who could add a user could lock everyone out
            return Caller(User(ANONYMOUS.name, "analyst"), "none")
        return Caller(ANONYMOUS, "none") if self._is_ours(headers.get("host", "")) else _stranger()

    def _signed_in(self, scope: Scope, headers: Headers) -> Caller | Response:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and (user := self._owner_of(token.strip())):
            return Caller(user, "token")
        # A proxy may pass on a token of its own, so one that is unknown here does not end it.
        if (names := headers.getlist(self._settings.proxy_header)) and scope.get("client"):
            peer = ip_address(scope["client"][0])
            peer = getattr(peer, "ipv4_mapped", None) or peer
            if any(peer in network for network in self._proxies):
                # A page in a browser on this machine has the address of a proxy here.
                is_page = peer.is_loopback and not self._is_ours(headers.get("host", ""))
                return _stranger() if is_page else self._named_by_proxy(names)
        detail = "send your token in the header Authorization: Bearer TOKEN"
        return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})

    def _owner_of(self, token: str) -> User | None:
        if self._token and hmac.compare_digest(token.encode("latin-1"), self._token):
            return SERVER_TOKEN
        return self._users.with_token(token) if self._users else None

    def _named_by_proxy(self, names: list[str]) -> Caller | Response:
        role = self._settings.proxy_role
        try:
            (name,) = (it.encode("latin-1").decode() for it in names)
            check_name(name)
        except ValueError:
            detail = f"the proxy must send one valid name in {self._settings.proxy_header}"
            return JSONResponse({"detail": detail}, 403)
        if user := self._users.named(name) if self._users else None:
            return Caller(user, "proxy")
        if role == "none":
            return JSONResponse({"detail": f"{name} is no user here; ask an admin"}, 403)
        return Caller(User(name, role), "proxy")

    def _is_foreign(self, headers: Headers, asks: bool) -> bool:
        if "origin" not in headers:
            return False
        origin, host = _authority(headers["origin"]), headers.get("host", "").lower()
        is_same_site = origin == host and (asks or self._is_ours(host))
        return not (origin and (is_same_site or origin == self._public_origin))

    def _is_ours(self, host: str) -> bool:
        for name in _names([host]):
            with suppress(ValueError):
                return bool(ip_address(name))  # no one can point a number somewhere else
            return name == "localhost" or name in self._hosts
        return False


def _stranger() -> Response:
    detail = "this host name is not known here; add it to server.hosts, or set a token"
    return JSONResponse({"detail": detail}, 403)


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
