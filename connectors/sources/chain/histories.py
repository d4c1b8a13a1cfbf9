"""Whole histories of addresses from an Esplora server, and of where their coins went."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from connectors.errors import InputError
from connectors.sources.chain.download import Download, Transaction
from connectors.sources.chain.explorer import DeclinedError, Explorer
from connectors.sources.chain.server import Hash

_PASSES = 3  # over a history whose count does not come out, as when a block arrives meanwhile


class Limits(NamedTuple):
    """How far a fetch goes."""

    hops: int
    transactions: int  # in all
    busy: int  # an address with more transactions is left out, unless it was asked for


@dataclass
class Report:
    """What a fetch did, and what it left."""

    whole: int = 0  # addresses
    hop: int = 0
    busy: dict[str, int] = field(default_factory=dict)  # with their counts of transactions
    over_budget: list[str] = field(default_factory=list)  # not begun, or not finished
    stopped: bool = False  # by the budget
    short: dict[str, str] = field(default_factory=dict)  # why the server did not give all
    unconfirmed_left: int = 0


class _Count(msgspec.Struct):
    tx_count: int = 0


class _Address(msgspec.Struct):
    chain_stats: _Count
    mempool_stats: _Count = msgspec.field(default_factory=_Count)


class _Spend(msgspec.Struct):
    txid: Hash | None = None


class _BudgetError(Exception):
    """One more transaction would be too many."""


class Histories:
    """Hop 0 is the histories asked for, and the payments in them that leave those addresses.

    Each further hop is the histories of the addresses that those payments paid, and in them the
    payments that spend those very outputs. An address's other spending is not followed.
    """

    def __init__(
        self, explorer: Explorer, into: Download, limits: Limits, show: Callable[[Report], None]
    ) -> None:
        self._explorer, self._into, self._limits, self._show = explorer, into, limits, show
        self._report = Report()
        self._visited: set[str] = set()

    def fetch(self, addresses: Sequence[str]) -> Report:
        """Raises `InputError` for an address that the server does not take, before any paging."""
        self._explorer.tip_hash()
        counts = {address: self._first_count(address) for address in addresses}
        pending = list(counts)
        try:
            for address, count in counts.items():
                self._history(address, count)
            payments = [each for address in counts for each in self._into.paid_by(address)]
            followed: set[str] = set()
            while self._report.hop < self._limits.hops and payments:
                self._report.hop += 1
                followed.update(each.txid for each in payments)
                payments = list({each.txid: each for each in payments}.values())
                pending = list(dict.fromkeys(a for each in payments for a in each.payees() if a))
                for address in pending:
                    if address not in self._visited:
                        self._onward_history(address)
                spenders = (spender for each in payments for spender in self._spenders(each))
                payments = [each for each in spenders if each.txid not in followed]
        except _BudgetError:
            self._report.stopped = True
            self._report.over_budget = [each for each in pending if each not in self._visited]
        return self._report

    def _first_count(self, address: str) -> _Address:
        try:
            return self._count(address)
        except DeclinedError as error:
            raise InputError(f"{address} is no address of this chain; {error}") from None

    def _count(self, address: str) -> _Address:
        return self._explorer.json(_Address, f"/address/{address}")

    def _onward_history(self, address: str) -> None:
        try:
            count = self._count(address)
        except DeclinedError as error:
            self._report.short[address] = str(error)
        else:
            if count.chain_stats.tx_count <= self._limits.busy:
                return self._history(address, count)
            self._report.busy[address] = count.chain_stats.tx_count
        return self._visited.add(address)

    def _history(self, address: str, count: _Address) -> None:
        try:
            shortfall = self._confirmed(address, count.chain_stats.tx_count)
            if waiting := count.mempool_stats.tx_count:
                page = self._page(address, "mempool")
                self._report.unconfirmed_left += max(waiting - len(page), 0)
        except DeclinedError as error:
            shortfall = str(error)
        if shortfall:
            self._report.short[address] = shortfall
        self._report.whole += not shortfall
        self._visited.add(address)
        self._show(self._report)

    def _confirmed(self, address: str, count: int) -> str:
        """Returns what is missing, if anything."""
        into = self._into
        if into.confirmed_count(address) == count:
            return ""
        last = into.last_seen(address)
        for _ in range(_PASSES):
            seen = {last}
            while page := self._page(address, f"chain/{last}" if last else "chain"):
                if (last := page[-1].txid) in seen:
                    break  # a server that ignores the cursor would go on for ever
                seen.add(last)
                into.mark(address, last)
            if into.confirmed_count(address) != count:
                count = self._count(address).chain_stats.tx_count
            if into.confirmed_count(address) >= count:
                return ""
            last = ""
        given = into.confirmed_count(address)
        return f"the server counts {count:,} transactions, and gave {given:,}"

    def _page(self, address: str, which: str) -> list[Transaction]:
        listed = self._explorer.json(list[msgspec.Raw], f"/address/{address}/txs/{which}")
        page = [self._keep(raw, address) for raw in listed]
        self._show(self._report)
        return page

    def _keep(self, raw: msgspec.Raw, address: str | None = None) -> Transaction:
        try:
            transaction = Transaction.of(raw)
        except msgspec.DecodeError as error:
            raise OSError(f"{self._explorer.name} gave no Esplora transaction: {error}") from None
        if transaction.txid not in self._into and len(self._into) >= self._limits.transactions:
            raise _BudgetError
        self._into.add(transaction, raw, address)
        return transaction

    def _spenders(self, payment: Transaction) -> Iterable[Transaction]:
        """Of its outputs, but for those that paid a busy address."""
        bare = [index for index, output in enumerate(payment.vout) if output.is_bare()]
        if bare:  # no history lists what spent an output without an address
            spends = self._explorer.json(list[_Spend], f"/tx/{payment.txid}/outspends")
            for id in (spends[index].txid for index in bare if index < len(spends)):
                if id and id not in self._into:
                    self._keep(self._explorer.json(msgspec.Raw, f"/tx/{id}"))
        for index, payee in enumerate(payment.payees()):
            spender = self._into.spender_of(payment.txid, index)
            if spender and payee not in self._report.busy:
                yield spender
