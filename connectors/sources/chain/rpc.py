"""JSON-RPC as Bitcoin Core speaks it, and logging in to it."""

from __future__ import annotations

from base64 import b64encode
from pathlib import Path
from typing import NoReturn
from urllib.parse import urlsplit

from connectors.http import HttpClient, trusted_authorities
from connectors.secrets import read_secret
from connectors.sources.chain.json_rpc import Failure, JsonRpc, RpcError
from connectors.sources.chain.server import RefusedError, ask
from connectors.sources.chain.settings import NodeSettings

NOT_FOUND, _WARMING_UP = -5, -28
_CALLS_AT_ONCE = 200
# Where a node with default settings keeps its cookie, by its default RPC port.
_DATA_FOLDERS = {
    8332: ".bitcoin",
    18332: ".bitcoin/testnet3",
    48332: ".bitcoin/testnet4",
    38332: ".bitcoin/signet",
    18443: ".bitcoin/regtest",
    9332: ".litecoin",
    19332: ".litecoin/testnet4",
    19443: ".litecoin/regtest",
}


def default_cookie(url: str) -> Path | None:
    """Only for a node on this machine: a cookie is never offered to another unasked."""
    parts = urlsplit(url)
    is_local = parts.hostname in ("localhost", "127.0.0.1", "::1")
    folder = _DATA_FOLDERS.get(parts.port or 0)
    return Path("~", folder, ".cookie") if is_local and folder and not parts.username else None


class Rpc(JsonRpc):
    """One node of Bitcoin Core's kind."""

    version, software = "1.0", "Bitcoin Core's"

    def __init__(self, settings: NodeSettings) -> None:
        super().__init__(settings.description, _CALLS_AT_ONCE)
        self._settings = settings
        self._cookie = (
            Path(settings.cookie_file) if settings.cookie_file else default_cookie(settings.url)
        )
        self._advice = "check the user and password, or name its cookie file with --cookie"
        self._login = self._read_login()
        trust = trusted_authorities(settings.ca_file, "node.ca_file")
        self._client = HttpClient(settings.url, settings.timeout_seconds, trust)

    def close(self) -> None:
        """Drop the connection."""
        self._client.close()

    def _refusal(self, method: str, failure: Failure) -> RpcError:
        reason = " ".join(failure.message.split())[:200]
        if failure.code == _WARMING_UP:
            raise OSError(f"{self.name} is warming up: {reason}")
        return RpcError(self.name, method, failure.code, reason)

    def _not_rpc(self, method: str, status: int) -> NoReturn:
        if status == 500:
            raise OSError(f"{self.name} answered with HTTP status {status}")
        raise RefusedError(
            f"{self.name} does not answer like a node's RPC port (HTTP status {status}); "
            "check the URL, which for Bitcoin Core is http://127.0.0.1:8332"
        )

    def _post(self, body: bytes) -> tuple[int, bytes]:
        headers = {"Content-Type": "application/json", **self._login}
        status, answer = ask(self._client, self.name, "", body, headers)
        if status == 401 and (login := self._read_login()) != self._login:
            self._login = login  # the node has restarted, with a new cookie
            status, answer = ask(self._client, self.name, "", body, headers | login)
        if status == 401:
            raise RefusedError(f"{self.name} refused the login; {self._advice}")
        if status == 403:
            raise RefusedError(
                f"{self.name} refused this machine or user; see its rpcallowip and rpcwhitelist"
            )
        return status, answer

    def _read_login(self) -> dict[str, str]:
        """The header to log in with. A node that is stopped has no cookie, which is no error."""
        settings = self._settings
        if settings.username:
            password = read_secret(settings.password, settings.password_file, "node.password")
            login = f"{settings.username}:{password}".encode()
        elif self._cookie is None:
            return {}
        else:
            try:
                login = self._cookie.expanduser().read_bytes().strip()
                self._advice = f"is {self._cookie} the cookie file of this node?"
            except (OSError, RuntimeError) as error:
                reason = getattr(error, "strerror", error)
                self._advice = (
                    f"its cookie file {self._cookie} cannot be read ({reason}); name another with "
                    "--cookie, or put user:password@ in the URL"
                )
                return {}
        return {"Authorization": f"Basic {b64encode(login).decode()}"}
