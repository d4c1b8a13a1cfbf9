"""Whole histories of addresses from an Esplora server, and of where their coins went."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

import msgspec

from connectors.errors import InputError
from connectors.sources.chain.download import Download, Transaction
from connectors.sources.chain.explorer import DeclinedError, Explorer
from connectors.sources.chain.fetching import BudgetError, Limits, Report
from connectors.sources.chain.server import Hash

_PASSES = 3  # readings of a history that differs from the server's count, as after a new block
_FORK_DEPTH = 10  # blocks below the file's highest that are all compared with the server's chain


class _Count(msgspec.Struct):
    tx_count: int = 0


class _Address(msgspec.Struct):
    chain_stats: _Count
    mempool_stats: _Count = msgspec.field(default_factory=_Count)


class _Spend(msgspec.Struct):
    spent: bool = False
    txid: Hash | None = None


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
        tip = self._explorer.tip_hash()
        counts = {address: self._first_count(address) for address in addresses}
        pending = list(counts)
        self._drop_orphans(_FORK_DEPTH)
        earlier_orphans = self._report.orphans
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
        except BudgetError:
            self._report.stopped = True
            self._report.over_budget = [each for each in pending if each not in self._visited]
        if self._explorer.tip_hash() != tip:
            self._drop_orphans(_FORK_DEPTH)
            if self._report.orphans > earlier_orphans:
                self._report.short["the fetch"] = "a fork replaced blocks meanwhile; run it again"
        return self._report

    def _drop_orphans(self, depth: float) -> None:
        """Drop the transactions of blocks that have left the chain.

        It looks from the top down, until a block that stands is `depth` below the highest.
        """
        blocks, orphaned = self._into.blocks(), set()
        for height, block_hash in blocks:
            with suppress(DeclinedError):  # a server that is behind cannot tell
                if self._explorer.hash(f"/block-height/{height}") != block_hash:
                    orphaned.add(block_hash)
                elif height <= blocks[0][0] - depth:
                    break
        self._report.orphans += self._into.drop(orphaned)

    def _first_count(self, address: str) -> _Address:
        try:
            return self._count(address)
        except DeclinedError as error:
            raise InputError(f"{address} is no address of this chain; {error}") from None

    def _count(self, address: str) -> _Address:
        return self._explorer.json(_Address, f"/address/{address}")

    def _onward_history(self, address: str) -> None:
        if service := self._limits.service(address):
            self._report.left_out[address] = service
            return self._visited.add(address)
        try:
            count = self._count(address)
        except DeclinedError as error:
            self._report.short[address] = str(error)
        else:
            if count.chain_stats.tx_count <= self._limits.busy:
                return self._history(address, count)
            self._report.left_out[address] = (
                f"its {count.chain_stats.tx_count:,} transactions are more than "
                f"--busy {self._limits.busy}"
            )
        return self._visited.add(address)

    def _history(self, address: str, count: _Address) -> None:
        try:
            shortfall = self._confirmed(address, count.chain_stats.tx_count)
            if waiting := count.mempool_stats.tx_count:
                self._report.unconfirmed_left += self._unconfirmed(address, waiting)
        except DeclinedError as error:
            shortfall = str(error)
        if shortfall:
            self._report.short[address] = shortfall
        self._report.whole += not shortfall
        self._visited.add(address)
        self._show(self._report)

    def _confirmed(self, address: str, count: int) -> str:
        """Read the address's confirmed transactions. Returns what is amiss, if anything."""
        into = self._into
        last, passes = into.last_seen(address), 0
        while into.confirmed_count(address) != count and passes < _PASSES:
            for page in self._pages(address, "chain", last):
                into.mark(address, page[-1].txid)
            if into.confirmed_count(address) != count:
                count = self._count(address).chain_stats.tx_count
            if into.confirmed_count(address) > count:  # the file holds an old fork's transactions
                self._drop_orphans(math.inf)
            last, passes = "", passes + 1
        if (given := into.confirmed_count(address)) == count:
            return ""
        verb = "gave" if given < count else "the file holds"
        return f"the server counts {count:,} transactions, and {verb} {given:,}"

    def _unconfirmed(self, address: str, count: int) -> int:
        """Read the address's unconfirmed transactions. Returns how many the server left out."""
        ids: set[str] = set()
        for page in self._pages(address, "mempool"):
            ids.update(each.txid for each in page if not each.status.confirmed)
            if len(ids) >= count or page[-1].status.confirmed:
                break
        return max(count - len(ids), 0)

    def _pages(self, address: str, which: str, last: str = "") -> Iterator[list[Transaction]]:
        """Keep and yield each page of the "chain" or "mempool" history after the id `last`."""
        path, seen = f"/address/{address}/txs", set()
        while last not in seen:  # a server that ignores `last` would go on for ever
            seen.add(last)
            try:
                listed = self._explorer.transactions(f"{path}/{which}/{last}".rstrip("/"))
            except DeclinedError:  # a self-hosted mempool has one list, with the unconfirmed first
                listed = self._explorer.transactions(f"{path}?after_txid={last}" if last else path)
            if page := [self._keep(raw, address) for raw in listed]:
                self._show(self._report)
                last = page[-1].txid
                yield page

    def _keep(self, raw: msgspec.Raw, address: str | None = None) -> Transaction:
        transaction = self._explorer.decoded(Transaction, raw)
        if not all(spend.prevout or spend.is_coinbase for spend in transaction.vin):
            self._report.short[transaction.txid] = "the server does not name all its payers"
        if transaction.txid not in self._into and len(self._into) >= self._limits.transactions:
            raise BudgetError
        self._into.add(transaction, raw, address)
        return transaction

    def _spenders(self, payment: Transaction) -> Iterable[Transaction]:
        """The transactions that spend its outputs, except those paid to an address left out."""
        bare = [index for index, paid in enumerate(payment.vout) if paid.value and not paid.address]
        if bare:  # no history lists what spent an output without an address
            spends = self._explorer.json(list[_Spend], f"/tx/{payment.txid}/outspends")
            for spend in (spends[index] for index in bare if index < len(spends)):
                if spend.spent and not spend.txid:
                    self._report.short[payment.txid] = "the server does not say what spent it"
                elif spend.txid and spend.txid not in self._into:
                    self._keep(self._explorer.json(msgspec.Raw, f"/tx/{spend.txid}"))
        for index, payee in enumerate(payment.payees()):
            spender = self._into.spender_of(payment.txid, index)
            if spender and payee not in self._report.left_out:
                yield spender
