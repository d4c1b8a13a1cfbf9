"""Whole histories of accounts, and of those whom they paid."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from connectors.assets import ZERO_ADDRESSES
from connectors.errors import InputError
from connectors.known_tokens import known_token
from connectors.sources.chain.accounts import trail
from connectors.sources.chain.accounts.download import AccountsDownload
from connectors.sources.chain.accounts.etherscan import LISTS, Etherscan, Page
from connectors.sources.chain.accounts.transactions import Leg, Transaction
from connectors.sources.chain.explorer import DeclinedError
from connectors.sources.chain.fetching import BudgetError, Limits, Report

_HASH_LENGTH = 66
_SPAM_FACTOR = 10  # times `busy`: the most transactions, spam included, that a hop reads of one
_RECEIPT_ONE_IN = 1000  # a receipt under this part of the followed money is a stranger's dust


@dataclass
class _Arrival:
    """The followed money that reached an address."""

    block: int  # the first in which any did
    amounts: Counter[str] = field(default_factory=Counter)  # by token


class AccountHistories:
    """Hop 0 is the histories asked for. Each further hop is the histories of those whom the last
    one paid, in any asset, from the block in which the followed money reached it.
    """

    def __init__(
        self,
        server: Etherscan,
        into: AccountsDownload,
        limits: Limits,
        show: Callable[[Report], None],
    ) -> None:
        self._server, self._into, self._limits, self._show = server, into, limits, show
        self._report = Report()
        self._visited: set[str] = set()
        self._followed_from: dict[str, int] = {}  # the block, by address
        self._not_followed: dict[str, trail.Payments] = {}
        self._pools: set[str] = set()

    def fetch(self, wanted: Sequence[str]) -> Report:
        """A hash stands for the addresses that gained by its transaction."""
        report, asked = self._report, [each for each in wanted if len(each) != _HASH_LENGTH]
        reached = {address: _Arrival(0) for address in asked}
        try:
            for hash in (each for each in wanted if len(each) == _HASH_LENGTH):
                self._start_from(hash, reached)
            while True:
                for address, arrival in reached.items():
                    self._visit(address, None if address in asked else arrival)
                reached = self._paid_by(reached)
                if not reached or report.hop == self._limits.hops:
                    break
                report.hop += 1
            report.beyond = len(reached.keys() - self._visited)
        except BudgetError:
            report.stopped = True
            report.over_budget = [each for each in reached if each not in self._visited]
        for address in sorted(self._pools - self._visited):
            report.left_out[address] = "it paid another asset for what it took, as a pool does"
        report.forged = sum(each.forged for each in self._not_followed.values())
        report.dust = sum(each.dust for each in self._not_followed.values())
        return report

    def _start_from(self, hash: str, reached: dict[str, _Arrival]) -> None:
        try:
            transaction = self._whole(hash)
        except DeclinedError as error:
            raise InputError(f"cannot start from the transaction {hash}: {error}") from None
        gainers = trail.keepers(transaction) or {transaction.signer}
        _arrive(reached, transaction, (leg for leg in transaction.legs if leg.payee in gainers))
        for address in sorted(gainers):
            reached.setdefault(address, _Arrival(transaction.block))

    def _visit(self, address: str, arrival: _Arrival | None) -> None:
        """Read the history, unless money has only arrived there and it is a service."""
        if address in self._visited:
            return None
        self._server.unindexed = ""
        pages: Iterable[tuple[str, Page]] = self._pages(address)
        if arrival:
            pages, reason = self._unless_service(address, arrival)
            if reason:
                self._report.left_out[address] = reason
                self._report.short.pop(address, None)
                return self._visited.add(address)
        for action, page in pages:
            for transaction in page.transactions:
                self._keep(transaction)
            if not self._server.unindexed:
                self._into.mark(address, action, page.next_block)
        if self._server.unindexed:
            self._report.short[address] = self._server.unindexed
        if address not in self._report.short:
            self._report.whole += 1
            self._report.orphans += self._into.conclude(address)
        return self._visited.add(address)

    def _pages(self, address: str) -> Iterator[tuple[str, Page]]:
        for action in LISTS:
            if (start := self._into.next_block(address, action)) is not None:
                try:
                    for page in self._server.pages(action, address, start):
                        yield action, page
                        self._show(self._report)
                except DeclinedError as error:
                    self._report.short[address] = f"{action}: {error}"

    def _unless_service(
        self, address: str, arrival: _Arrival
    ) -> tuple[list[tuple[str, Page]], str]:
        """The address's pages, or else why it is left out. Spam does not make it busy."""
        if address == ZERO_ADDRESSES[0]:
            return [], "what is sent there is burnt"
        if service := self._limits.service(address):
            return [], service
        busy = self._limits.busy
        pages, real, every = [], set[str](), set[str]()
        for action, page in self._pages(address):
            pages.append((action, page))
            every.update(each.hash for each in page.transactions)
            real.update(it.hash for it in page.transactions if self._counts(it, address, arrival))
            if len(real) > busy:
                return [], f"it has more transactions than --busy {busy}"
            if len(every) > busy * _SPAM_FACTOR:
                return [], (
                    f"it has over {busy * _SPAM_FACTOR:,} transactions, most of which a stranger "
                    "could have made; it need not be a service, so name it to fetch it"
                )
        return pages, ""

    def _counts(self, transaction: Transaction, address: str, arrival: _Arrival) -> bool:
        """Whether it is the address's own doing, or would have cost a stranger real money."""
        for leg in transaction.legs:
            if leg.payer == address and leg.amount:
                if not leg.token or known_token(leg.token, self._into.chain):
                    return True
            elif 0 < arrival.amounts[leg.token] <= leg.amount * _RECEIPT_ONE_IN:
                return True
        return transaction.signer == address

    def _paid_by(self, payers: dict[str, _Arrival]) -> dict[str, _Arrival]:
        """Where the money went on to, without the addresses from which it is followed already."""
        for address in payers.keys() - self._report.left_out.keys():
            self._followed_from[address] = payers[address].block
        reached: dict[str, _Arrival] = {}
        for address, arrival in payers.items():
            if address in self._report.left_out:
                continue
            history = self._into.history(address)
            for transaction in self._swaps(address, history, arrival.block):
                try:
                    self._whole(transaction.hash)
                except DeclinedError as error:
                    self._report.short[transaction.hash] = str(error)
            payments = trail.payments_of(address, history, arrival.block, self._into.chain)
            self._not_followed[address] = payments._replace(real=[])
            for transaction, leg in payments.real:
                _arrive(reached, transaction, trail.receipts_from(leg, transaction))
                self._pools |= trail.pools(transaction) & {leg.payee}
        return {
            address: arrival
            for address, arrival in reached.items()
            if arrival.block < self._followed_from.get(address, arrival.block + 1)
            if address not in self._report.left_out
        }

    def _swaps(self, address: str, history: list[Transaction], since: int) -> list[Transaction]:
        """The calls of contracts that may have moved its money further than its own lists show."""
        real = trail.payments_of(address, history, since, self._into.chain).real
        paid_in = {transaction.hash for transaction, _ in real}
        return [
            each
            for each in history
            if each.block >= since and not (each.is_plain or each.whole)
            if each.hash in paid_in or (each.signer == address and each.legs)
        ]

    def _whole(self, hash: str) -> Transaction:
        held = self._into.get(hash)
        if held is None or not held.whole:
            self._server.unindexed = ""
            found = self._server.whole(hash, held)
            if self._server.unindexed:
                self._report.short[hash], found.whole = self._server.unindexed, False
            self._keep(found)
            self._show(self._report)
        held = self._into.get(hash)
        assert held is not None
        return held

    def _keep(self, part: Transaction) -> None:
        if not self._into.get(part.hash) and len(self._into) >= self._limits.transactions:
            raise BudgetError
        self._into.add(part)


def _arrive(reached: dict[str, _Arrival], transaction: Transaction, legs: Iterable[Leg]) -> None:
    for leg in legs:
        arrival = reached.setdefault(leg.payee, _Arrival(transaction.block))
        arrival.block = min(arrival.block, transaction.block)
        arrival.amounts[leg.token] += leg.amount
