"""Bitcoin Core, or a fork of it, as a server of blocks."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import Any, cast

import msgspec

from connectors.errors import InputError
from connectors.formats.bitcoin.core import CoreInput, CoreOutput
from connectors.sources.chain.follower import Link
from connectors.sources.chain.json_rpc import RpcError
from connectors.sources.chain.rpc import NOT_FOUND, Rpc
from connectors.sources.chain.server import Block, ChainServer, Header, RefusedError, Tip
from connectors.sources.chain.settings import NodeSettings

_REQUEST_BYTES, _MOST_BLOCKS = 4 << 20, 32  # small blocks are asked for together
_PIECE_TRANSACTIONS = 500  # a whole block may be larger than a record can be
_BAD_PARAMETER = (-1, -3, -8, -32602)
_REMEMBERED_OUTPUTS = 200_000  # most coins are spent soon after they are made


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


class _Transaction(msgspec.Struct, gc=False, omit_defaults=True):
    """The part of a node's transaction that streamd reads, to be filled in and written again."""

    txid: str
    vin: list[CoreInput]
    vout: list[CoreOutput]
    blockhash: str | None = None

    def open_inputs(self) -> list[CoreInput]:
        """Those that name a coin without saying whose it is."""
        return [spend for spend in self.vin if spend.txid and spend.prevout is None]


_decode_transaction = msgspec.json.Decoder(_Transaction).decode


class Node(ChainServer):
    """Blocks and the mempool over RPC."""

    def __init__(self, settings: NodeSettings, _: Link) -> None:
        self._rpc = Rpc(settings)
        self._prevouts = _Prevouts(self._rpc)
        self._info = _Info(0, "")
        self._verbosity, self._blocks_at_once = 3, 1

    def tip(self) -> Tip:
        try:
            self._info = info = self._rpc.call(_Info, "getblockchaininfo")
        except RpcError as error:
            raise RefusedError(f"{error}; is it Bitcoin Core or a fork of it?") from None
        # The flag alone is also set whenever the tip is over a day old, as on an offline copy.
        syncing = info.initialblockdownload and (info.headers > info.blocks or not info.blocks)
        return Tip(info.blocks, info.bestblockhash, syncing, info.headers)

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
        found = self._rpc.call_each(_Transaction, "getrawtransaction", [(id, 1) for id in ids])
        waiting = [each for each in found if isinstance(each, _Transaction) and not each.blockhash]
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


class _Prevouts:
    """Looks up what inputs spend, for a node that does not say: Bitcoin Core before version 23.

    It tries the transactions seen lately, and then asks the node.
    """

    def __init__(self, rpc: Rpc) -> None:
        self._rpc = rpc
        self._recent: OrderedDict[str, list[CoreOutput]] = OrderedDict()
        self._size = 0

    def fill_confirmed(self, transactions: Sequence[_Transaction], height: int) -> None:
        """Fill in every input, or raise. Old transactions are known only to a `txindex`."""
        for error in self._look_up(self._from_memory(transactions)):
            if "-txindex" in error.reason:
                raise InputError(
                    f"{self._rpc.name} does not say whose coins block {height:,} spends, and has "
                    "no index to look them up in; restart it with txindex=1 (which needs "
                    "prune=0), or use Bitcoin Core 23 or later"
                )
            raise error

    def fill_unconfirmed(self, transactions: Sequence[_Transaction]) -> None:
        """Fill in what can be. Their coins are unspent or in the mempool, so no index is needed."""
        spends = self._from_memory(transactions)
        calls = [(spend.txid, spend.vout, False) for spend in spends]
        coins = self._rpc.call_each(cast(Any, CoreOutput | None), "gettxout", calls)
        for spend, coin in zip(spends, coins, strict=True):
            spend.prevout = coin if isinstance(coin, CoreOutput) else None
        self._look_up([spend for spend in spends if spend.prevout is None])

    def _from_memory(self, transactions: Sequence[_Transaction]) -> list[CoreInput]:
        """Returns the inputs that are still open."""
        self._remember(transactions)
        return _fill([spend for each in transactions for spend in each.open_inputs()], self._recent)

    def _look_up(self, spends: list[CoreInput]) -> list[RpcError]:
        calls = [(txid, 1) for txid in dict.fromkeys(spend.txid for spend in spends)]
        found = self._rpc.call_each(_Transaction, "getrawtransaction", calls)
        parents = [each for each in found if isinstance(each, _Transaction)]
        _fill(spends, {parent.txid: parent.vout for parent in parents})
        self._remember(parents)
        return [each for each in found if isinstance(each, RpcError)]

    def _remember(self, transactions: Iterable[_Transaction]) -> None:
        for each in transactions:
            if each.txid not in self._recent:
                self._recent[each.txid] = each.vout
                self._size += len(each.vout)
        while self._size > _REMEMBERED_OUTPUTS:
            self._size -= len(self._recent.popitem(last=False)[1])


def _fill(spends: list[CoreInput], outputs: dict[str, list[CoreOutput]]) -> list[CoreInput]:
    for spend in spends:
        coins = outputs.get(spend.txid or "", ())
        if spend.vout is not None and 0 <= spend.vout < len(coins):
            spend.prevout = coins[spend.vout]
    return [spend for spend in spends if spend.prevout is None]
