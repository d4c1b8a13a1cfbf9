"""Risky money in a payment to one of our addresses, or from one. Each payment has its own alert.

The money of risky addresses is followed as it moves, by the rules that screening follows backwards.
So a clean payment costs nothing, and a dirty one is known however long its money has rested.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from connectors.duration import Duration
from connectors.events import transaction_in
from connectors.section import NotNegative, Share, duration
from connectors.wording import amount, clipped, counted, percent
from streamd.alerts.rules.rule import Rule, RuleSection
from streamd.cases.finding import Finding, about_address
from streamd.compute.kernels import Array
from streamd.findings.records import Severity, Transfer, rank
from streamd.graph.reading import Role
from streamd.graph.spam import are_spam
from streamd.graph.transfers import Transfers
from streamd.tracing.exposure.journal import Move, path_of, steps_back
from streamd.tracing.exposure.tracker import Followed
from streamd.tracing.records import Path, Source
from streamd.tracing.screening import Screener

_EVIDENCE = 100  # transfers; the largest path is given whole
_SOURCES = 10_000  # of one payment


class PaymentSettings(RuleSection, frozen=True):
    """The `[rules.deposit]` and `[rules.withdrawal]` tables."""

    severity: Severity = "critical"
    repeat_severity: Severity = "critical"  # while the same customer has another such alert open
    cooldown: Duration = duration("7d")
    min_share: Share = 0.05  # of the payment
    min_amount: NotNegative = 0.0  # this much risky money alerts whatever its share; 0 is off


class _Payment(NamedTuple):
    """What one transaction paid one node."""

    payee: str
    key: str  # the transaction's id; without one, the payer and the time


class _Verdict(NamedTuple):
    own: str  # our node
    risky: str  # the risky node with the largest part
    amount: float
    exposed: float
    parts: Sequence[Source]  # the largest first
    transaction: str


class _PaymentRule(Rule[PaymentSettings], ABC):
    Settings = PaymentSettings

    def _payment_of(self, transfer: Transfer) -> _Payment:
        key = (
            transaction_in(transfer.id)
            or f"{transfer.source} {transfer.time!r} {transfer.weight!r}"
        )
        return _Payment(transfer.target, key)

    def _transaction_of(self, transfer: Transfer, row: int) -> str:
        graph = self.context.graph
        if row < 0:
            return transaction_in(transfer.id)
        return graph.transaction_ids(Transfers.at(graph.log, np.array([row])))[0]

    def _screener(self) -> Screener:
        return Screener(self.context.graph, self.context.watchlist)

    def _settle(self, payment: _Payment, found: _Verdict | None, cause: str, now: float) -> None:
        """Report a payment that carries enough; take back the alert of one that no longer does."""
        subject, settings = f"{payment.payee} {payment.key}", self.settings
        if found and found.exposed > self._screener().dust(payment.payee):
            is_large = 0 < settings.min_amount <= found.exposed
            if is_large or found.exposed >= settings.min_share * found.amount * (1 - 1e-9):
                self._report(subject, payment, found, now)
                return
        if cause:
            self.context.open_alerts.take_back(self.name, subject, now, cause)

    def _report(self, subject: str, payment: _Payment, found: _Verdict, now: float) -> None:
        context, (own, risky, total, exposed, parts, transaction) = self.context, found
        watchlist, alerts = context.watchlist, context.open_alerts
        customer, before = watchlist.customer_of(own) or None, alerts.get(self.name, subject)
        case = before.case if before else context.cases.of_watched(risky)
        case = case or context.cases.file(Finding(True, [about_address(own, customer)]), now)
        severity = self.settings.severity
        if rank(self.settings.repeat_severity) < rank(severity):
            others = (it for it in alerts.firing_in(case) if it.name == self.name)
            if any((it.customer or it.node) == (customer or own) for it in others):
                severity = self.settings.repeat_severity
        paths = [path.transfers for part in parts for path in part.paths]
        steps = dict.fromkeys(step for path in paths for step in path)
        shown = [*steps][: max(_EVIDENCE, len(paths[0]) if paths else 0)]
        ours = watchlist.title(own) + (f" (customer {clipped(customer)})" if customer else "")
        self.report(
            subject,
            now,
            before.severity if before else severity,
            case=case,
            summary=self._sentence(found, ours, context.graph.unit_of(payment.payee)),
            node=own,
            customer=customer,
            transaction=transaction,
            source=risky,
            category=watchlist.risk_of(risky),
            members=tuple(dict.fromkeys((risky, *(it.source for it in shown), payment.payee))),
            figures={
                "amount": total,
                "exposed": exposed,
                "share": exposed / total,
                "hops": float(parts[0].hops),
                "sources": float(len(parts)),
            },
            evidence=tuple(sorted(shown, key=lambda step: step.time)),
        )
        alerts.add_evidence(self.name, subject, steps)

    @abstractmethod
    def _sentence(self, found: _Verdict, ours: str, unit: str) -> str:
        """`ours` names our address and its customer."""

    def _named(self, risky: str) -> str:
        watchlist = self.context.watchlist
        return f"{watchlist.title(risky)}, listed as {watchlist.risk_of(risky)}"


class Deposit(_PaymentRule):
    name = "deposit"

    def on_risky_money(self, fresh: Transfers, followed: Followed, now: float) -> None:
        if not (followed.moves or followed.undone):
            return
        context, causes = self.context, {it.serial: it.cause for it in followed.taken_back}
        new, undone = (
            [move for moves in by_origin.values() for move in moves]
            for by_origin in (followed.moves, followed.undone)
        )
        rows, payments = dict[Transfer, int](), defaultdict[_Payment, list[Transfer]](list)
        for move in filter(self._is_deposit, self._into_ours([*new, *undone])):
            if (transfer := move.transfer) not in rows:
                rows[transfer] = context.graph.row_of(transfer)
                payments[self._payment_of(transfer)].append(transfer)
        cause = next((causes[move.serial] for move in undone if move.serial in causes), "")
        for payment, transfers in payments.items():
            found = self._judged(payment, transfers, max(rows[it] for it in transfers))
            self._settle(payment, found, cause, now)

    def _into_ours(self, moves: list[Move]) -> Iterable[Move]:
        graph = self.context.graph
        nodes = graph.find_all(move.transfer.target for move in moves)
        # A payee whose only payment was taken back has no node any more.
        maybe = (moves[at] for at in np.flatnonzero(graph.has_role(nodes, Role.OWN) | (nodes < 0)))
        return (move for move in maybe if self.context.watchlist.is_own(move.transfer.target))

    def _is_deposit(self, move: Move) -> bool:
        """A sweep, change, or the proceeds of our own swap is none: we paid it ourselves."""
        for step in steps_back(move):
            if self.context.watchlist.is_own(step.transfer.source):
                return False
            by_relay = step.previous and step.by_coins and step.previous.serial == step.serial
            if not (step.is_carried or by_relay):
                break
        return move.transfer.source != move.transfer.target

    def _judged(self, payment: _Payment, transfers: list[Transfer], row: int) -> _Verdict | None:
        """What exposure says of a payment, and what a screening of the window adds.

        Exposure knows the transfers and balances that have left the window. The screening finds the
        sources that exposure had no room for, as where hundreds of them pay one collector.
        """
        graph, total = self.context.graph, sum(it.weight for it in transfers)
        parts = {part.node: part for part in self._remembered(transfers)}
        if row >= 0:
            if are_spam(graph, np.array([row]))[0]:
                return None
            screener = replace(self._screener(), most_sources=_SOURCES, most_paths=0)
            chosen = graph.transaction_of_row(row)
            side = screener.side(payment.payee, True, own_transaction=chosen)
            if side.sources and side.sources[0].node not in parts:
                leading = replace(screener, most_sources=1, most_paths=1)
                (first,) = leading.side(payment.payee, True, own_transaction=chosen).sources
                parts[first.node] = first
            total, parts = side.total, {part.node: part for part in side.sources} | parts
        ranked = sorted(parts.values(), key=lambda part: (not part.paths, -part.amount, part.node))
        if not (exposed := min(total, sum(part.amount for part in ranked))):
            return None
        transaction = self._transaction_of(transfers[0], row)
        return _Verdict(payment.payee, ranked[0].node, total, exposed, ranked, transaction)

    def _remembered(self, transfers: list[Transfer]) -> Iterator[Source]:
        by_origin = defaultdict[str, list[Move]](list)
        for move in (it for each in transfers for it in self.context.risk.journal.moves_on(each)):
            by_origin[move.origin].append(move)
        for origin, moves in by_origin.items():
            largest = max(moves, key=lambda move: move.amount)
            if (traced := sum(move.local for move in moves)) > 0:
                path = Path(largest.local, path_of(largest))
                yield Source(
                    origin, traced, traced / largest.transfer.weight, largest.hops, (path,)
                )

    def _sentence(self, found: _Verdict, ours: str, unit: str) -> str:
        hops, others = found.parts[0].hops, len(found.parts) - 1
        way = "straight" if hops == 1 else f"over {counted(hops, 'hop')}"
        more = f", and from {counted(others, 'other risky address', 'other risky addresses')}"
        return (
            f"Our address {ours} received {amount(found.amount, unit)}, of which "
            f"{percent(found.exposed / found.amount)} came {way} from {self._named(found.risky)}"
            f"{more if others else ''}."
        )


class Withdrawal(_PaymentRule):
    name = "withdrawal"

    def on_risky_money(self, fresh: Transfers, followed: Followed, now: float) -> None:
        graph, standing = self.context.graph, set[_Payment]()
        rows = [fresh.index[graph.has_role(fresh.target, Role.RISKY)]]
        if not (len(rows[0]) or followed.started or followed.taken_back):
            return
        for node in graph.find_all(followed.started).tolist():  # newly listed, with a past
            whole = graph.transfers_at(node, graph.degree(node)) if node >= 0 else fresh[:0]
            rows.append(whole.index[(whole.target == node) & graph.is_edge(whole.index)])
        receipts = Transfers.at(graph.log, np.unique(np.concatenate(rows)))
        receipts = receipts[self._may_be_ours(receipts) & ~are_spam(graph, receipts.index)]
        for transfer, row in zip(graph.describe(receipts), receipts.index.tolist(), strict=True):
            if (payment := self._payment_of(transfer)) not in standing:
                standing.add(payment)
                self._settle(payment, self._judged(transfer, row), "", now)
        for record in followed.taken_back:
            for transfer in record.transfers:
                if (payment := self._payment_of(transfer)) not in standing:
                    self._settle(payment, None, record.cause, now)

    def _may_be_ours(self, receipts: Transfers) -> Array:
        """Those that we paid, or that are part of a transaction in which we paid something."""
        graph = self.context.graph
        is_ours = graph.has_role(receipts.source, Role.OWN)
        if (others := ~is_ours & (receipts.transaction > 0)).any():
            start = graph.tick_start if receipts.index[0] >= graph.tick_start else 0
            legs = graph.transfers_in(receipts.transaction[others], start)
            is_ours |= np.isin(
                receipts.transaction, legs.transaction[graph.has_role(legs.source, Role.OWN)]
            )
        return is_ours & ~graph.has_role(receipts.target, Role.OWN)

    def _judged(self, transfer: Transfer, row: int) -> _Verdict | None:
        """How much of what the risky payee got in this transaction was ours."""
        graph = self.context.graph
        chosen, time = graph.transaction_of_row(row), transfer.time
        limits = {"own_transaction": chosen, "since": time, "until": time}
        side = self._screener().side(transfer.target, True, Role.OWN, **limits)
        if not side.sources:
            return None
        # The amount is in the asset that arrived, whatever we swapped for it.
        asset, address = graph.asset_of(transfer.target), graph.address_of(side.sources[0].node)
        own, transaction = address + f"@{asset}" * bool(asset), self._transaction_of(transfer, row)
        return _Verdict(own, transfer.target, side.amount, side.amount, side.sources, transaction)

    def _sentence(self, found: _Verdict, ours: str, unit: str) -> str:
        return (
            f"Our address {ours} paid {amount(found.amount, unit)} to {self._named(found.risky)}."
        )
