"""What following a chain asks of a node or an explorer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple, Protocol

import msgspec

from connectors.backoff import retry_after
from connectors.http import HttpClient, StatusError

# Ids go into the paths of requests, so a server's word for them is checked.
Hash = Annotated[str, msgspec.Meta(pattern=r"\A[0-9A-Za-z]{1,128}\Z")]

_MOST_ANSWER_BYTES = 1 << 30


class RefusedError(OSError):
    """The URL or the login is wrong, or is so for now. Any other `OSError` is worth waiting out."""


class Header(msgspec.Struct, frozen=True, array_like=True):
    """A block's place in its chain."""

    height: int
    hash: str
    parent: str  # "" for the first block
    time: float  # its stamp, in epoch seconds

    def message(self, transactions: Sequence[object] = (), **more: object) -> bytes:
        """The block as Bitcoin Core gives it, with these of its transactions."""
        fields = {"hash": self.hash, "height": self.height, "time": self.time}
        parent = {"previousblockhash": self.parent} if self.parent else {}
        return msgspec.json.encode({**fields, **parent, **more, "tx": transactions})


class Block(NamedTuple):
    """A block with its transactions, every input of which says what it spends."""

    header: Header
    messages: list[bytes]  # JSON, in a format that streamd reads
    transactions: int


class Tip(NamedTuple):
    """The end of the server's best chain."""

    height: int
    hash: str
    syncing: bool = False
    known_height: int = 0  # of the highest block that it has heard of


class ChainServer(Protocol):
    """Any call may raise `OSError`, or `InputError` for what no waiting can mend."""

    def tip(self) -> Tip: ...

    def hash_at(self, height: int) -> str:
        """Of the block at this height of the best chain."""

    def header(self, block_hash: str) -> Header | None:
        """Also of a block that has left the best chain; None if the server does not know it."""

    def has_dropped(self, block_hash: str) -> bool:
        """Whether a block above the tip was given up, as opposed to not yet reached."""

    def blocks(self, first: int, last: int) -> list[Block]:
        """Those from height `first` on: at least one, and none above `last`."""

    def mempool_ids(self) -> list[str]: ...

    def unconfirmed(self, ids: Sequence[str]) -> list[bytes]:
        """A message for each of these transactions that is still in the mempool."""

    def close(self) -> None: ...


class Answer(NamedTuple):
    """A whole HTTP response."""

    status: int
    body: bytes


def ask(
    client: HttpClient,
    name: str,
    path: str = "",
    body: bytes | None = None,
    headers: Mapping[str, str] | None = None,
) -> Answer:
    """GET, or POST if there is a body. Raises `OSError` if the server `name` is away or busy.

    A status of 500 is an answer to a POST: that is how a node refuses a call.
    """
    with client.request("GET" if body is None else "POST", path, body, headers) as response:
        status = response.status_code
        if status in (408, 429) or status > 500 or (status == 500 and body is None):
            raise StatusError(name, status, retry_after(response.headers))
        parts, size = [], 0
        for part in response.iter_bytes():
            parts.append(part)
            if (size := size + len(part)) > _MOST_ANSWER_BYTES:
                raise OSError(f"{client.host} sent an answer of more than 1 GB")
        return Answer(status, b"".join(parts))
