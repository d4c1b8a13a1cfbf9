"""Requests to an explorer, which may throttle them or drop them, and Esplora's answers."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import ClassVar, TypeVar

import msgspec

from connectors.backoff import Backoff
from connectors.http import HttpClient, UnreachableError, trusted_authorities
from connectors.sources.chain.server import Hash, RefusedError, ask
from connectors.sources.chain.settings import AccessSettings

T = TypeVar("T")

_FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 0.1, 60.0
_ATTEMPTS_IF_NEVER_REACHED = 4


class DeclinedError(OSError):
    """The server has no such thing, or takes the request for a bad one."""


class _Coin(msgspec.Struct, gc=False):
    """Only whether it is there matters."""


class _Input(msgspec.Struct, gc=False):
    is_coinbase: bool = False
    prevout: _Coin | None = None


class _Inputs(msgspec.Struct, gc=False):
    txid: Hash
    vin: list[_Input]


class PatientClient:
    """One server. `waiting(reason, seconds)` is told of each pause, which `stop` cuts short."""

    table: ClassVar[str]  # of the config

    def __init__(
        self,
        settings: AccessSettings,
        attempts: int,
        waiting: Callable[[str, float], None],
        stop: threading.Event,
    ) -> None:
        self.name = settings.description
        self._attempts, self._waiting, self._stop = attempts, waiting, stop
        self._reached = False
        trust = trusted_authorities(settings.ca_file, f"{self.table}.ca_file")
        self._client = HttpClient(settings.url, settings.timeout_seconds, trust)

    def close(self) -> None:
        """Drop the connection."""
        self._client.close()

    def _ask(self, path: str, read: Callable[[int, bytes], T]) -> T:
        """What `read` makes of the answer's status and body. It may raise `RetryableError`."""
        backoff = Backoff(_FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS)
        while True:
            try:
                answer = ask(self._client, self.name, path)
                self._reached = True
                return read(*answer)
            except (DeclinedError, RefusedError):
                raise
            except OSError as error:
                self._reached |= not isinstance(error, UnreachableError)
                wait = backoff.failed(error)
                attempts = self._attempts if self._reached else _ATTEMPTS_IF_NEVER_REACHED
                if backoff.failures >= attempts:
                    raise
                self._waiting(str(error), wait)
                if self._stop.wait(wait):
                    raise


class Explorer(PatientClient):
    """An Esplora server."""

    table = "esplora"

    def json(self, shape: type[T], path: str) -> T:
        """The document at `path`, as the type `shape`."""
        return self.decoded(shape, self._get(path))

    def decoded(self, shape: type[T], text: bytes | msgspec.Raw) -> T:
        """Some of the server's JSON, as the type `shape`."""
        try:
            return msgspec.json.decode(text, type=shape)
        except msgspec.DecodeError as error:
            raise self._not_esplora(str(error)) from None

    def transactions(self, path: str) -> list[msgspec.Raw]:
        """The page of transactions at `path`, each with all its payers if the server has them.

        A self-hosted mempool lists only 13 payers in a page, and all of them at `/tx/TXID`.
        """
        page = self.json(list[msgspec.Raw], path)
        for at, listed in enumerate(self.decoded(_Inputs, text) for text in page):
            if not all(spend.is_coinbase or spend.prevout for spend in listed.vin):
                with suppress(DeclinedError):
                    page[at] = self.json(msgspec.Raw, f"/tx/{listed.txid}")
        return page

    def hash(self, path: str) -> str:
        """The block hash that is the text at `path`."""
        text = self._get(path).strip()
        if not (text.isalnum() and len(text) <= 128):
            raise self._not_esplora("no block hash")
        return text.decode()

    def tip_hash(self) -> str:
        """Every Esplora server has a tip, so this also tells whether the URL is right."""
        try:
            return self.hash("/blocks/tip/hash")
        except DeclinedError:
            raise self._not_esplora("it has no /blocks/tip/hash") from None

    def _not_esplora(self, sign: str) -> RefusedError:
        return RefusedError(
            f"{self.name} does not answer as Esplora's API does ({sign}); check the URL, "
            "which on a public explorer ends in /api"
        )

    def _get(self, path: str) -> bytes:
        return self._ask(path, self._body)

    def _body(self, status: int, body: bytes) -> bytes:
        if status == 200:
            return body
        if status in (401, 403):
            raise RefusedError(f"{self.name} refused the login (HTTP status {status})")
        if status < 400:
            raise self._not_esplora(f"HTTP status {status}, and no redirect is followed")
        # Its words are quoted only if they are plain: an error page may repeat the URL.
        text = body.strip()
        is_plain = len(text) <= 100 and text.replace(b" ", b"").isalnum()
        said = text.decode() if is_plain else f"HTTP status {status}"
        raise DeclinedError(f"{self.name} answered: {said}")
