"""What following a chain asks of a node or an explorer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple, Protocol

import msgspec

from connectors.backoff import retry_after
from connectors.http import DroppedError, HttpClient, StatusError

# Ids go into the paths of requests, so a server's word for them is checked.
Hash = Annotated[str, msgspec.Meta(pattern=r"\A[0-9A-Za-z]{1,128}\Z")]

_MOST_ANSWER_BYTES = 1 << 30
_HASH_DIGITS = 64


class RefusedError(OSError):
    """The URL or the login is wrong, or is so for now. Any other `OSError` is worth waiting out."""


class Header(msgspec.Struct, frozen=True, array_like=True):
    """A block's place in its chain."""

    height: int
    hash: str
    parent: str  # "" for the first block
    time: float  # its stamp, in epoch seconds

    def message(self, transactions: Sequence[object] = (), **more: object) -> bytes:
        """The block as a JSON record. With no transactions it is a header, for any chain."""
        fields = {"hash": self.hash, "height": self.height, "time": self.time}
        parent = {"previousblockhash": self.parent} if self.parent else {}
        return msgspec.json.encode({**fields, **parent, **more, "tx": transactions})


class Block(NamedTuple):
    """A block with its transactions, each of which says who paid."""

    header: Header
    messages: list[bytes]  # JSON, in a format that streamd reads
    transactions: int


class Tip(NamedTuple):
    """The end of the server's best chain."""

    height: int
    hash: str
    syncing: bool = False  # it knows that it is far behind its network
    known_height: int = 0  # of the highest block that it has heard of, which it may not have yet


class ChainServer(Protocol):
    """What a kind of chain must offer. The follower knows nothing else of it.

    Any call may raise `OSError`, or `InputError` for what no waiting can mend.
    """

    # Whether only the order of its messages tells what came first, as on a chain of accounts.
    # `produce` then sends them as they are, and all to one partition.
    keeps_order: bool = False

    def tip(self) -> Tip: ...

    def hash_at(self, height: int) -> str:
        """The hash of the block at this height of the best chain."""

    def header(self, block_hash: str) -> Header | None:
        """Also of a block that has left the best chain; None if the server does not know it."""

    def blocks(self, first: int, last: int) -> list[Block]:
        """Those from height `first` on: at least one, and none above `last`."""

    def close(self) -> None: ...

    def has_dropped(self, block_hash: str) -> bool:
        """Whether a block above the tip was given up, as opposed to not yet reached.

        Most servers cannot tell. The block then stands until another takes its height.
        """
        return False

    def mempool_ids(self) -> list[str]:
        """The ids of the transactions that wait to be mined."""
        return []

    def unconfirmed(self, ids: Sequence[str]) -> list[bytes]:
        """A message for each of these transactions that is still in the mempool."""
        return []


def ask(
    client: HttpClient,
    name: str,
    path: str = "",
    body: bytes | None = None,
    headers: Mapping[str, str] | None = None,
) -> tuple[int, bytes]:
    """The status and the whole body of a GET, or of a POST if there is a `body`.

    Raises `OSError` if the server `name` is away or busy. A status of 500 counts as an answer to a
    POST, since that is how a node refuses a call.
    """
    with client.request("GET" if body is None else "POST", path, body, headers) as response:
        status, answer = response.status_code, bytearray()
        if status in (408, 429) or status > 500 or (status == 500 and body is None):
            raise StatusError(name, status, retry_after(response.headers))
        for part in response.iter_bytes():
            answer += part
            if len(answer) > _MOST_ANSWER_BYTES:
                raise OSError(f"{name} sent an answer of more than 1 GB")
    has_length = "content-length" in response.headers or "transfer-encoding" in response.headers
    if status == 200 and not has_length and _is_cut(answer.strip()):
        raise DroppedError(f"{name} ended the connection before its answer was whole")
    return status, bytes(answer)


def _is_cut(answer: bytearray) -> bool:
    """Whether it is only the start of a JSON document or of a hash."""
    if not answer.startswith((b"[", b"{")):
        return not answer or (answer.isalnum() and len(answer) < _HASH_DIGITS)
    try:
        msgspec.json.decode(answer, type=msgspec.Raw)
    except msgspec.DecodeError:
        return True
    return False
