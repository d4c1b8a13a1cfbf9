"""Bitcoin Core, or a fork of it, as a server of blocks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import msgspec

from connectors.errors import InputError
from connectors.sources.chain.follower import Link
from connectors.sources.chain.prevouts import Prevouts, Transaction
from connectors.sources.chain.rpc import NOT_FOUND, Rpc, RpcError
from connectors.sources.chain.server import Block, Header, RefusedError, Tip
from connectors.sources.chain.settings import NodeSettings
from connectors.sources.chain.source import ChainSource
from connectors.sources.chain.topic import copy_chain

_REQUEST_BYTES, _MOST_BLOCKS = 4 << 20, 32  # small blocks are asked for together
_PIECE_TRANSACTIONS = 500  # a whole block may be larger than a record can be
_BAD_PARAMETER = (-1, -3, -8, -32602)


class _Info(msgspec.Struct):
    blocks: int
    bestblockhash: str
    headers: int = 0
    initialblockdownload: bool = False
    pruneheight: int = 0


class _Block(msgspec.Struct):
    hash: str
    height: int
    time: int
    previousblockhash: str = ""
    confirmations: int = 0  # -1 off the best chain
    tx: list[msgspec.Raw] = []

    def header(self) -> Header:
        return Header(self.height, self.hash, self.previousblockhash, self.time)


_decode_transaction = msgspec.json.Decoder(Transaction).decode


class Node:
    """A `ChainServer` over RPC."""

    def __init__(self, settings: NodeSettings, _: Link) -> None:
        self._rpc = Rpc(settings)
        self._prevouts = Prevouts(self._rpc)
        self._info = _Info(0, "")
        self._verbosity, self._blocks_at_once = 3, 1

    def tip(self) -> Tip:
        try:
            self._info = info = self._rpc.call(_Info, "getblockchaininfo")
        except RpcError as error:
            raise RefusedError(f"{error}; is it Bitcoin Core or a fork of it?") from None
        return Tip(info.blocks, info.bestblockhash, info.initialblockdownload, info.headers)

    def hash_at(self, height: int) -> str:
        return self._rpc.call(str, "getblockhash", height)

    def header(self, block_hash: str) -> Header | None:
        block = self._known(block_hash)
        return block.header() if block else None

    def has_dropped(self, block_hash: str) -> bool:
        # After a crash a node knows the headers of blocks that it has yet to connect again.
        block, info = self._known(block_hash), self._info
        return block is not None and block.confirmations < 0 and info.headers <= info.blocks

    def blocks(self, first: int, last: int) -> list[Block]:
        heights = range(first, min(first + self._blocks_at_once, last + 1))
        hashes = self._rpc.call_each(str, "getblockhash", [(height,) for height in heights])
        if isinstance(hashes[0], RpcError):
            raise hashes[0]
        calls = [(each, self._verbosity) for each in hashes if isinstance(each, str)]
        found = self._rpc.call_each(_Block, "getblock", calls)
        fitting = _REQUEST_BYTES * len(calls) // self._rpc.last_bytes
        self._blocks_at_once = max(min(fitting, 2 * len(calls), _MOST_BLOCKS), 1)
        if not isinstance(error := found[0], RpcError):
            return [self._whole(block) for block in found if isinstance(block, _Block)]
        if "pruned" in error.reason:
            raise InputError(
                f"{self._rpc.name} has pruned block {first:,}; start with --from-height "
                f"{max(self._info.pruneheight, first + 1)} or later, in a new state folder if this "
                "one has read blocks, or let the node keep more with a larger `prune`"
            )
        if self._verbosity == 3 and error.code in _BAD_PARAMETER and "Block" not in error.reason:
            self._verbosity = 2
            return self.blocks(first, last)
        raise error

    def mempool_ids(self) -> list[str]:
        return self._rpc.call(list[str], "getrawmempool")

    def unconfirmed(self, ids: Sequence[str]) -> list[bytes]:
        found = self._rpc.call_each(Transaction, "getrawtransaction", [(id, 1) for id in ids])
        waiting = [each for each in found if isinstance(each, Transaction) and not each.blockhash]
        self._prevouts.fill_unconfirmed(waiting)
        # One whose coins are gone has just been mined or replaced.
        return [msgspec.json.encode(each) for each in waiting if not each.open_inputs()]

    def close(self) -> None:
        self._rpc.close()

    def _known(self, block_hash: str) -> _Block | None:
        try:
            return self._rpc.call(_Block, "getblockheader", block_hash)
        except RpcError as error:
            if error.code == NOT_FOUND:
                return None
            raise

    def _whole(self, block: _Block) -> Block:
        """Older nodes take verbosity 3 for 2 without a word, so the answer decides."""
        listed: Sequence[object] = block.tx
        try:
            if any(_decode_transaction(raw).open_inputs() for raw in block.tx[:2] + block.tx[-1:]):
                listed = transactions = [*map(_decode_transaction, block.tx)]
                self._prevouts.fill_confirmed(transactions, block.height)
        except msgspec.DecodeError as error:
            raise InputError(
                f"{self._rpc.name} does not list the transactions of block {block.height:,} as "
                f"Bitcoin Core does ({error}); streamd needs `getblock` with verbosity 2 or 3"
            ) from None
        header, starts = block.header(), range(0, len(listed), _PIECE_TRANSACTIONS)
        pieces = [header.message(listed[at : at + _PIECE_TRANSACTIONS]) for at in starts]
        return Block(header, pieces, len(listed))


# What the table of sources calls.
open_source = partial(ChainSource, Node)
copy = partial(copy_chain, Node)
