"""An Esplora server as a server of blocks."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.pool import ThreadPool

import msgspec

from connectors.sources.chain.explorer import DeclinedError, Explorer
from connectors.sources.chain.follower import Link
from connectors.sources.chain.server import Block, ChainServer, Hash, Header, Tip
from connectors.sources.chain.settings import EsploraSettings

_ATTEMPTS = 12
_REQUESTS_AT_ONCE = 4  # fewer than a browser makes
_NOTED_WAIT_SECONDS = 1.0  # a shorter pause is the ordinary way of a busy server


class _Block(msgspec.Struct):
    id: Hash
    height: int
    timestamp: int
    tx_count: int
    previousblockhash: Hash | None = None

    def header(self) -> Header:
        return Header(self.height, self.id, self.previousblockhash or "", self.timestamp)


class _Transaction(msgspec.Struct, gc=False):
    txid: str
    vin: msgspec.Raw
    vout: msgspec.Raw
    status: dict[str, object] = {}


class Esplora(ChainServer):
    """Blocks and the mempool over Esplora's HTTP API."""

    def __init__(self, settings: EsploraSettings, link: Link) -> None:
        self._link = link
        self._explorer = Explorer(settings, _ATTEMPTS, self._waiting, link.stop)
        self._tip = Tip(0, "")
        # Unlike an executor's, these threads do not keep the process from ending.
        self._threads = ThreadPool(_REQUESTS_AT_ONCE)

    def tip(self) -> Tip:
        if (block_hash := self._explorer.tip_hash()) != self._tip.hash:
            self._tip = Tip(self._block(block_hash).height, block_hash)
        return self._tip

    def hash_at(self, height: int) -> str:
        return self._explorer.hash(f"/block-height/{height}")

    def header(self, block_hash: str) -> Header | None:
        try:
            return self._block(block_hash).header()
        except DeclinedError:
            return None

    def blocks(self, first: int, last: int) -> list[Block]:
        block = self._block(self.hash_at(first))
        listed = self._transactions(block)
        if (count := len({each.txid for each in listed})) != block.tx_count:
            raise OSError(
                f"{self._explorer.name} gave {count:,} of the {block.tx_count:,} transactions "
                f"of block {first:,}"
            )
        status: dict[str, object] = {
            "confirmed": True,
            "block_height": block.height,
            "block_hash": block.id,
            "block_time": block.timestamp,
            "previous_block_hash": block.previousblockhash,
        }
        for each in listed:
            each.status = status
        return [Block(block.header(), [*map(msgspec.json.encode, listed)], count)]

    def mempool_ids(self) -> list[str]:
        return self._explorer.json(list[Hash], "/mempool/txids")

    def unconfirmed(self, ids: Sequence[str]) -> list[bytes]:
        found = []
        for id in ids:
            with suppress(DeclinedError):  # replaced since it was listed
                found.append(self._explorer.json(_Transaction, f"/tx/{id}"))
        return [msgspec.json.encode(each) for each in found if not each.status.get("confirmed")]

    def close(self) -> None:
        self._threads.terminate()
        self._explorer.close()

    def _transactions(self, block: _Block) -> list[_Transaction]:
        """Page sizes differ between servers, so each page tells where the next ones start."""
        listed = list(page := self._page(block.id, 0))
        while page and len(listed) < block.tx_count:
            starts = range(len(listed), block.tx_count, len(page))[: 4 * _REQUESTS_AT_ONCE]
            pages = self._threads.map(partial(self._page, block.id), starts, 1)
            for start, each in zip(starts, pages, strict=True):
                if start == len(listed):
                    listed += (page := each)
        return listed

    def _page(self, block_hash: str, start: int) -> list[_Transaction]:
        page = self._explorer.transactions(f"/block/{block_hash}/txs/{start}")
        return [self._explorer.decoded(_Transaction, text) for text in page]

    def _block(self, block_hash: str) -> _Block:
        return self._explorer.json(_Block, f"/block/{block_hash}")

    def _waiting(self, reason: str, seconds: float) -> None:
        if seconds > _NOTED_WAIT_SECONDS:
            self._link.report(reason)
