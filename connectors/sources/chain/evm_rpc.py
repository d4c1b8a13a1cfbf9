"""JSON-RPC as Ethereum's nodes and providers speak it, with their limits and their keys."""

from __future__ import annotations

import re
from urllib.parse import unquote, urlsplit

from connectors.backoff import Backoff
from connectors.http import HttpClient, StatusError, trusted_authorities
from connectors.sources.chain.follower import Link
from connectors.sources.chain.json_rpc import (
    BatchError,
    Failure,
    JsonRpc,
    RpcError,
    ThrottledError,
)
from connectors.sources.chain.server import ask
from connectors.sources.chain.settings import EvmSettings
from connectors.wording import printable

# Providers agree on no code for these, so their words count too.
_THROTTLED_CODES = (429, -32005, -32007, -32029)
_THROTTLED = re.compile(
    r"rate.?limit|too many requests|(request|usage) limit|limited to \d+/|per second|quota", re.I
)
_BATCH_TOO_LARGE = re.compile(r"batch|too (large|big)|response size", re.I)
_NOT_OFFERED_CODES = (-32601, -32004, 400, 401, 402, 403, 404, 405)
_NOT_OFFERED = re.compile(
    r"method.*(not found|not exist|not available)|(not |un)supported|not allowed|\b(tier|plan)\b",
    re.I,
)
_CONTRACTS_OWN_CODES = (3, -32000, -32015)  # with these, eth_call may quote a stranger's contract
_SHORTEST_KEY = 6
_UNREPORTED_WAITS = 3  # a busy reader meets the limit all the time, and that is no problem


def is_not_offered(error: RpcError) -> bool:
    """Whether the server lacks or forbids the method, as opposed to failing at one call of it."""
    return error.code in _NOT_OFFERED_CODES or bool(_NOT_OFFERED.search(error.reason))


class EvmRpc(JsonRpc):
    """It waits out a rate limit itself, since one block may need more calls than the limit."""

    version, software = "2.0", "an Ethereum node's"

    def __init__(self, settings: EvmSettings, link: Link) -> None:
        super().__init__(settings.description, settings.batch_calls)
        self._link, self._backoff = link, Backoff(min(settings.poll_seconds, 0.25), 30.0)
        self._keys = _possible_keys(settings.url)
        trust = trusted_authorities(settings.ca_file, "evm.ca_file")
        self._client = HttpClient(settings.url, settings.timeout_seconds, trust)

    def close(self) -> None:
        """Drop the connection."""
        self._client.close()

    def without_keys(self, text: str) -> str:
        """The server's words, in which it may have quoted the URL."""
        for key in self._keys:
            text = re.sub(re.escape(key), "***", text, flags=re.I)
        return text

    def _post(self, body: bytes) -> tuple[int, bytes]:
        if self._link.stop.is_set():
            raise OSError(f"no longer reading {self.name}")
        try:
            return ask(self._client, self.name, "", body, {"Content-Type": "application/json"})
        except StatusError as error:
            if error.status != 429:
                raise
            problem = f"{self.name} limits the rate of calls (HTTP status 429)"
            raise ThrottledError(problem, error.retry_after_seconds) from None

    def _refusal(self, method: str, failure: Failure) -> RpcError | ThrottledError:
        code = failure.code
        reason = printable(" ".join(self.without_keys(failure.message).split())[:200])
        if method == "eth_call" and (code in _CONTRACTS_OWN_CODES or "revert" in reason.lower()):
            return RpcError(self.name, method, code, reason)
        is_throttled = _THROTTLED.search(reason)
        if _BATCH_TOO_LARGE.search(reason) and not is_throttled:
            return BatchError(self.name, method, code, reason)
        if is_throttled or code in _THROTTLED_CODES:
            return ThrottledError(f"{self.name} limits the rate of calls ({reason})")
        return RpcError(self.name, method, code, reason)

    def _not_rpc(self, method: str, status: int) -> RpcError:
        if status == 500:
            raise StatusError(self.name, status)
        return BatchError(self.name, method, status, f"HTTP status {status}, and no JSON-RPC")

    def _pace(self, throttled: ThrottledError | None, is_stuck: bool) -> None:
        if not is_stuck:
            self._backoff.succeeded()
        if throttled:
            if self._backoff.failures >= _UNREPORTED_WAITS:
                self._link.report(str(throttled))
            self._link.stop.wait(self._backoff.failed(throttled))


def _possible_keys(url: str) -> list[str]:
    """Each part of the URL besides the host that is long enough to be one, longest first."""
    parts = urlsplit(url)
    words = re.split("[/?&=:]", f"{parts.netloc.rpartition('@')[0]}/{parts.path}/{parts.query}")
    keys = {key for word in words for key in (word, unquote(word)) if len(key) >= _SHORTEST_KEY}
    return sorted(keys, key=len, reverse=True)
