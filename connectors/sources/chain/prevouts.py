"""Looking up what inputs spend, for a node that does not say: Bitcoin Core before version 23."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import Any, cast

from msgspec import Struct, field

from connectors.errors import InputError
from connectors.sources.chain.rpc import Rpc, RpcError

_REMEMBERED_OUTPUTS = 200_000  # most coins are spent soon after they are made


class _Script(Struct, gc=False, omit_defaults=True):
    hex: str | None = None
    address: str | None = None
    addresses: list[str] | None = None
    type: str | None = None


class _Output(Struct, gc=False):
    value: float
    script: _Script = field(name="scriptPubKey")


class _Input(Struct, gc=False, omit_defaults=True):
    txid: str | None = None
    vout: int | None = None
    coinbase: str | None = None
    prevout: _Output | None = None


class Transaction(Struct, gc=False, omit_defaults=True):
    """The part of a node's transaction that streamd reads, to be filled in and written again."""

    txid: str
    vin: list[_Input]
    vout: list[_Output]
    blockhash: str | None = None

    def open_inputs(self) -> list[_Input]:
        """Those that name a coin without saying whose it is."""
        return [spend for spend in self.vin if spend.txid and spend.prevout is None]


class Prevouts:
    """Fills in `prevout`, from the transactions seen lately and else from the node."""

    def __init__(self, rpc: Rpc) -> None:
        self._rpc = rpc
        self._recent: OrderedDict[str, list[_Output]] = OrderedDict()
        self._size = 0

    def fill_confirmed(self, transactions: Sequence[Transaction], height: int) -> None:
        """Fill in every input, or raise. Old transactions are known only to a `txindex`."""
        for error in self._look_up(self._from_memory(transactions)):
            if "-txindex" in error.reason:
                raise InputError(
                    f"{self._rpc.name} does not say whose coins block {height:,} spends, and has "
                    "no index to look them up in; restart it with txindex=1 (which needs "
                    "prune=0), or use Bitcoin Core 23 or later"
                )
            raise error

    def fill_unconfirmed(self, transactions: Sequence[Transaction]) -> None:
        """Fill in what can be. Their coins are unspent or in the mempool, so no index is needed."""
        spends = self._from_memory(transactions)
        calls = [(spend.txid, spend.vout, False) for spend in spends]
        coins = self._rpc.call_each(cast(Any, _Output | None), "gettxout", calls)
        for spend, coin in zip(spends, coins, strict=True):
            spend.prevout = coin if isinstance(coin, _Output) else None
        self._look_up([spend for spend in spends if spend.prevout is None])

    def _from_memory(self, transactions: Sequence[Transaction]) -> list[_Input]:
        """Returns the inputs that are still open."""
        self._remember(transactions)
        return _fill([spend for each in transactions for spend in each.open_inputs()], self._recent)

    def _look_up(self, spends: list[_Input]) -> list[RpcError]:
        calls = [(txid, 1) for txid in dict.fromkeys(spend.txid for spend in spends)]
        found = self._rpc.call_each(Transaction, "getrawtransaction", calls)
        parents = [each for each in found if isinstance(each, Transaction)]
        _fill(spends, {parent.txid: parent.vout for parent in parents})
        self._remember(parents)
        return [each for each in found if isinstance(each, RpcError)]

    def _remember(self, transactions: Iterable[Transaction]) -> None:
        for each in transactions:
            if each.txid not in self._recent:
                self._recent[each.txid] = each.vout
                self._size += len(each.vout)
        while self._size > _REMEMBERED_OUTPUTS:
            self._size -= len(self._recent.popitem(last=False)[1])


def _fill(spends: list[_Input], outputs: dict[str, list[_Output]]) -> list[_Input]:
    for spend in spends:
        coins = outputs.get(spend.txid or "", ())
        if spend.vout is not None and 0 <= spend.vout < len(coins):
            spend.prevout = coins[spend.vout]
    return [spend for spend in spends if spend.prevout is None]
