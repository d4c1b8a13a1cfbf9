"""A watched address pays or is paid. Each direction is an alert of its own."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from connectors.duration import Duration
from connectors.events import SIGNED
from connectors.section import NotNegative, duration
from connectors.wording import amount, counted
from streamd.alerts.rules.dusting import Dusting
from streamd.alerts.rules.exposure import ExposureReached, ExposureSettings
from streamd.alerts.rules.rule import Rule, RuleContext, RuleSection
from streamd.alerts.rules.unknown_tokens import UnknownTokens
from streamd.cases.finding import Finding, Stake
from streamd.findings.records import Alert, Severity, Transfer, rank
from streamd.graph.reading import Role
from streamd.graph.spam import are_spam
from streamd.graph.transfers import Transfers
from streamd.tracing.exposure.tracker import Followed
from streamd.tracing.origins import is_unproven

_EVIDENCE = 50  # the latest transfers
_TRIAL_SHARE = 0.1  # a case that has paged for less than this share of a payment pages again
Contact = tuple[bool, str]  # whether the address pays, and its name


class WatchlistSettings(RuleSection, frozen=True):
    """The `[rules.watchlist]` table."""

    severity: Severity = "critical"
    received_severity: Severity = "warning"  # for being paid; `severity` is for paying
    received_cooldown: Duration = duration("14d")  # likewise: ransoms trickle in for weeks
    min_amount: NotNegative = 0.0  # the least that it pays or is paid within one tick


class _Paged:
    """For how much money each case has paged, as one tick's alerts open.

    A case may be in several assets, so amounts are compared in each one's median transfers.
    """

    def __init__(self, context: RuleContext) -> None:
        self._context, self._by_case = context, dict[str | None, float]()

    def covers(self, origin: str, name: str, money: float) -> bool:
        """Whether an origin's case has paged for a fair part of this much in a node's asset."""
        return self._size_of(origin) > _TRIAL_SHARE * self._size(name, money)

    def _size(self, name: str | None, money: float) -> float:
        return money / (self._context.typical(name or "") or 1.0)

    def _size_of(self, origin: str) -> float:
        if (case := self._context.cases.of_watched(origin)) not in self._by_case:
            held = self._context.open_alerts.of_case(case, ExposureReached.name)
            paged = (it.alert for it in held if it.alert.severity != "info")
            self._by_case[case] = sum(self._size(alert.node, alert.money) for alert in paged)
            graph, origins = self._context.graph, self._context.links.origins_with(origin)
            if any(is_unproven(graph, it) for it in origins):  # a forger may have caused that page
                self._by_case[case] = 0.0
        return self._by_case[case]

    def add(self, origin: str, money: float) -> None:
        size = self._size_of(origin) + self._size(origin, money)
        self._by_case[self._context.cases.of_watched(origin)] = size


class WatchlistContact(Rule[WatchlistSettings]):
    name = "watchlist"
    Settings = WatchlistSettings
    remembers = int  # by subject: the serial of the first record that its latest alert counts

    def on_transfers(self, fresh: Transfers, followed: Followed, now: float) -> None:
        new = dict(self._contacts(fresh, followed.started))
        if self.context.graph.has_forgeable_assets:
            new = self._without_unknown_tokens(new, fresh, followed, now)
        withdrawn = self._withdrawn(followed)
        for contact, (transfers, cause) in sorted(withdrawn.items()):
            self._take_back(contact, transfers, cause, new.get(contact), now)
        dusting = Dusting(self.context, self.name)
        receipts = {name: rows for (paid, name), rows in new.items() if not paid}
        dusted = dusting.dusted(receipts, followed.started)
        paged = _Paged(self.context)
        for contact in sorted(new, key=lambda each: (not each[0], new[each].index[0], each[1])):
            severity = self.settings.severity if contact[0] else self.settings.received_severity
            total = float(new[contact].weight.sum())
            is_small = total < self.settings.min_amount
            is_dust = is_small or (not contact[0] and contact[1] in dusted)
            if before := self._open(contact):  # it counts dust too, but dust does not keep it open
                self._count(contact, new[contact], before.severity, now, extend=not is_dust)
            elif not is_dust:
                stakes = {contact[1]: Stake(total, pays=contact[0])}
                self.context.cases.file(Finding(True, watched=[contact[1]], stakes=stakes), now)
                if contact not in withdrawn:  # or its page has just been taken back
                    severity = self._within_case(contact, severity, total, followed, paged)
                self._count(contact, new[contact], severity, now, extend=True)
            elif not is_small:
                dusting.add(contact[1], new[contact])
        dusting.report(now, self.settings.received_cooldown)

    def on_spam(self, spam: Transfers, now: float) -> None:
        tokens = UnknownTokens(self.context, self.name, now)
        tokens.note(spam[spam.weight > 0], self.settings.received_cooldown)

    def _without_unknown_tokens(
        self, new: dict[Contact, Transfers], fresh: Transfers, followed: Followed, now: float
    ) -> dict[Contact, Transfers]:
        """Report what belongs in an address's alert for unknown tokens, and return the rest."""
        graph, settings, rest = self.context.graph, self.settings, {}
        tokens = UnknownTokens(self.context, self.name, now)
        for record in followed.taken_back:
            tokens.take_back(record.transfers, record.cause)
        for (paid, name), rows in sorted(new.items(), key=lambda it: (it[1].index[0], it[0])):
            if not graph.is_forgeable(name):
                rest[paid, name] = rows
            elif paid:  # only its own signature shows that the address has acted
                is_signed = graph.has_attribute(SIGNED, rows.index)
                if is_signed.any():
                    rest[paid, name] = rows[is_signed]
                if len(rows := rows[~is_signed]) and rows.weight.sum() >= settings.min_amount:
                    tokens.paid(name, rows, settings.severity, settings.cooldown)
        tokens.note(fresh[graph.forgeable(fresh.source).is_forgeable], settings.received_cooldown)
        return rest

    def _contacts(
        self, fresh: Transfers, started: Sequence[str]
    ) -> Iterator[tuple[Contact, Transfers]]:
        """A newly watched address comes with all its transfers in the window."""
        graph = self.context.graph
        for paid, ends in ((False, fresh.target), (True, fresh.source)):
            rows = np.flatnonzero(graph.has_role(ends, Role.WATCHED))
            if not len(rows):
                continue
            rows = rows[np.argsort(ends[rows], kind="stable")]
            nodes, starts = np.unique(ends[rows], return_index=True)
            for name, own in zip(graph.names(nodes), np.split(rows, starts[1:]), strict=True):
                yield (paid, name), fresh[own]
        for name in started:
            node = graph.find(name)
            whole = graph.transfers_at(node, graph.degree(node))
            whole = whole[graph.is_edge(whole.index) & ~are_spam(graph, whole.index)]
            for paid, ends in ((False, whole.target), (True, whole.source)):
                if (ends == node).any() and not self._open((paid, name)):
                    yield (paid, name), whole[ends == node]

    def _count(
        self, contact: Contact, rows: Transfers, severity: Severity, now: float, extend: bool
    ) -> None:
        graph, before, total = self.context.graph, self._open(contact), float(rows.weight.sum())
        new = graph.describe(rows)
        if before:
            earlier = before.evidence
            total, count = total + before.figures["amount"], len(new) + before.figures["transfers"]
        else:
            earlier, count = (), len(new)
            serials = graph.coins.serial[rows.payment[rows.payment >= 0]]
            self.memory[_subject(contact)] = int(serials.min(initial=graph.next_serial))
        self._report(contact, severity, total, count, (*earlier, *new), now, extend)
        # Equal transfers are two only where they are handed over together.
        repeated = filter(set(new).__contains__, earlier)
        self.context.open_alerts.add_evidence(self.name, _subject(contact), (*repeated, *new))

    def _within_case(
        self, contact: Contact, usual: Severity, total: float, followed: Followed, paged: _Paged
    ) -> Severity:
        """One case, one page: money that moves within a case that has paged does not page again."""
        (paid, name), context = contact, self.context
        exposure = context.settings[ExposureReached.name]
        if not (isinstance(exposure, ExposureSettings) and exposure.enabled):
            return usual

        def has_paged(origin: str) -> bool:
            """The proceeds of a swap are covered by the page for what was swapped."""
            is_swapped = context.graph.asset_of(origin) != context.graph.asset_of(name)
            return paged.covers(origin, name, 0.0 if is_swapped else total)

        if paid:
            paid_on = sum(move.taken_over for move in followed.moves.get(name, ()))
            funders = context.tracker.holders.at.get(name, ()) if paid_on > total / 2 else ()
            is_known = any(map(has_paged, (name, *funders)))
            paged.add(name, total)
        elif name in followed.started:
            exposures = context.tracker.exposures_of(name)
            is_known = sum(e.received for e in exposures if has_paged(e.origin)) > total / 2
        else:
            payers = filter(has_paged, context.tracker.holders.at.get(name, ()))
            moves = (move for origin in payers for move in followed.moves.get(origin, ()))
            arrived = (m for m in moves if m.transfer.target == name != m.transfer.source)
            is_known = sum(move.local for move in arrived) > total / 2
        return min(usual, exposure.onward_severity, key=rank) if is_known else usual

    def _withdrawn(self, followed: Followed) -> dict[Contact, tuple[list[Transfer], str]]:
        """The transfers that an open alert counts and that have been taken back, and why."""
        found: dict[Contact, tuple[list[Transfer], str]] = {}
        for record in followed.taken_back:
            for transfer in record.transfers:
                for contact in ((True, transfer.source), (False, transfer.target)):
                    is_counted = record.serial >= self.memory.get(_subject(contact), 0)
                    is_edge = transfer.source != transfer.target and transfer.weight > 0
                    if is_counted and is_edge and self._open(contact):
                        found.setdefault(contact, ([], record.cause))[0].append(transfer)
        return found

    def _take_back(
        self, contact: Contact, gone: list[Transfer], cause: str, new: Transfers | None, now: float
    ) -> None:
        """A transaction that the winning block holds too is among the `new` transfers."""
        graph, alerts, before = self.context.graph, self.context.open_alerts, self._open(contact)
        if before is None:
            return
        count = max(0, before.figures["transfers"] - len(gone))
        returned = {each.id for each in gone} & set(graph.ids(new.payment) if new else ())
        if not count and not returned:
            alerts.take_back(self.name, _subject(contact), now, cause)
            return
        total = max(0.0, before.figures["amount"] - math.fsum(each.weight for each in gone))
        left = list((Counter(before.evidence) - Counter(gone)).elements())
        self._report(contact, before.severity, total if count else 0.0, count, left, now, False)
        alerts.add_evidence(self.name, _subject(contact), (), gone)

    def _open(self, contact: Contact) -> Alert | None:
        return self.context.open_alerts.get(self.name, _subject(contact))

    def _report(
        self,
        contact: Contact,
        severity: Severity,
        total: float,
        count: float,
        evidence: Sequence[Transfer],
        now: float,
        extend: bool,
    ) -> None:
        (paid, name), title = contact, self.context.watchlist.title
        how = f"in {counted(int(count), 'transfer')}"
        if count == 1 and evidence:
            only = evidence[-1]
            how = f"to {title(only.target)}" if paid else f"from {title(only.source)}"
        money = amount(total, self.context.graph.unit_of(name))
        verb = "paid" if paid else "received"
        about: dict[str, Any] = {
            "summary": f"Watched address {title(name)} {verb} {money} {how}.",
            "node": name,
            "case": self.context.cases.of_watched(name),
            "figures": {"amount": total, "transfers": float(count)},
            "evidence": tuple(evidence[-_EVIDENCE:]),
        }
        alerts, subject = self.context.open_alerts, _subject(contact)
        cooldown: float = self.settings.cooldown if paid else self.settings.received_cooldown
        if not extend:
            cooldown = alerts.deadline_of(self.name, subject) - now
        alerts.report(self.name, subject, severity, now, cooldown, **about)


def _subject(contact: Contact) -> str:
    return f"{'paid' if contact[0] else 'received'} {contact[1]}"
