"""JSON-RPC as Bitcoin Core speaks it, and logging in to it."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import msgspec

from connectors.http import HttpClient, trusted_authorities
from connectors.secrets import read_secret
from connectors.sources.chain.server import RefusedError, ask
from connectors.sources.chain.settings import NodeSettings

T = TypeVar("T")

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


class RpcError(OSError):
    """The node understood a call, and refused it."""

    def __init__(self, node: str, method: str, code: int, reason: str) -> None:
        super().__init__(f"{node} refused {method}: {reason}")
        self.code, self.reason = code, reason


class _Failure(msgspec.Struct):
    code: int = 0
    message: str = ""


class _Reply(msgspec.Struct):
    id: int | None
    result: msgspec.Raw = msgspec.Raw(b"null")
    error: _Failure | None = None


_decode_replies = msgspec.json.Decoder(_Reply | list[_Reply]).decode


def default_cookie(url: str) -> Path | None:
    """Only for a node on this machine: a cookie is never offered to another unasked."""
    parts = urlsplit(url)
    is_local = parts.hostname in ("localhost", "127.0.0.1", "::1")
    folder = _DATA_FOLDERS.get(parts.port or 0)
    return Path("~", folder, ".cookie") if is_local and folder and not parts.username else None


class Rpc:
    """One node. Every failure is an `OSError` that names it, and never its login."""

    def __init__(self, settings: NodeSettings) -> None:
        self.name = settings.description
        self.last_bytes = 0  # the size of the latest answer
        self._settings = settings
        self._cookie = (
            Path(settings.cookie_file) if settings.cookie_file else default_cookie(settings.url)
        )
        self._advice = "check the user and password, or name its cookie file with --cookie"
        self._login = self._read_login()
        self._takes_batches = True
        trust = trusted_authorities(settings.ca_file, "node.ca_file")
        self._client = HttpClient(settings.url, settings.timeout_seconds, trust)

    def call(self, shape: type[T], method: str, *parameters: object) -> T:
        """The result, as the type `shape`."""
        (result,) = self.call_each(shape, method, [parameters])
        if isinstance(result, RpcError):
            raise result
        return result

    def call_each(
        self, shape: type[T], method: str, calls: Sequence[Sequence[object]]
    ) -> list[T | RpcError]:
        """For each list of parameters, the result or the refusal. Many go in one request."""
        results: list[T | RpcError] = []
        while len(results) < len(calls):
            count = _CALLS_AT_ONCE if self._takes_batches else 1
            for reply in self._replies(method, calls[len(results) : len(results) + count]):
                results.append(self._result(shape, method, reply))
        return results

    def close(self) -> None:
        """Drop the connection."""
        self._client.close()

    def _result(self, shape: type[T], method: str, reply: _Reply) -> T | RpcError:
        if reply.error is None:
            try:
                return msgspec.json.decode(reply.result, type=shape)
            except msgspec.DecodeError as error:
                return RpcError(self.name, method, 0, f"its answer is not Bitcoin Core's ({error})")
        reason = " ".join(reply.error.message.split())[:200]
        if reply.error.code == _WARMING_UP:
            raise OSError(f"{self.name} is warming up: {reason}")
        return RpcError(self.name, method, reply.error.code, reason)

    def _replies(self, method: str, calls: Sequence[Sequence[object]]) -> list[_Reply]:
        """One for each call; none if it turns out that the calls must be made one by one."""
        requests: list[Any] = [
            {"jsonrpc": "1.0", "id": number, "method": method, "params": parameters}
            for number, parameters in enumerate(calls)
        ]
        status, answer = self._post(
            msgspec.json.encode(requests if len(calls) > 1 else requests[0])
        )
        self.last_bytes = len(answer)
        try:
            replies = _decode_replies(answer)
        except msgspec.DecodeError:
            raise self._not_rpc(status) from None
        if isinstance(replies, _Reply):
            self._takes_batches &= len(calls) == 1
            return [replies] if len(calls) == 1 else []
        replies.sort(key=lambda reply: reply.id or 0)
        if [reply.id for reply in replies] != list(range(len(calls))):
            raise OSError(f"{self.name} did not answer each of {len(calls)} calls of {method}")
        return replies

    def _not_rpc(self, status: int) -> OSError:
        if status == 500:
            return OSError(f"{self.name} answered with HTTP status {status}")
        return RefusedError(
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
