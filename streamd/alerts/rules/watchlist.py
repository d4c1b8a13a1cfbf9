"""A watched address pays or is paid. Each direction is an alert of its own."""

import numpy as np

from connectors.duration import Duration
from connectors.section import NotNegative, duration
from connectors.wording import amount, counted
from streamd.alerts.rules.rule import Rule, RuleSection
from streamd.compute.kernels import Array
from streamd.findings.records import Severity, Transfer
from streamd.graph.layout import WATCHED
from streamd.graph.transfers import Transfers

_EVIDENCE = 50  # the latest transfers


class WatchlistSettings(RuleSection, frozen=True):
    """The `[rules.watchlist]` table."""

    severity: Severity = "critical"
    received_severity: Severity = "warning"  # for being paid; `severity` is for paying
    received_cooldown: Duration = duration("14d")  # likewise: ransoms trickle in for weeks
    min_amount: NotNegative = 0.0  # the least that it pays or is paid within one tick


class WatchlistContact(Rule[WatchlistSettings]):
    name = "watchlist"
    Settings = WatchlistSettings

    def on_transfers(self, fresh: Transfers, credited: Array, now: float) -> None:
        graph = self.context.graph
        for paid, ends in ((False, fresh.target), (True, fresh.source)):
            rows = np.flatnonzero(graph.flags(ends) & WATCHED)
            if not len(rows):
                continue
            rows = rows[np.argsort(ends[rows], kind="stable")]
            nodes, starts = np.unique(ends[rows], return_index=True)
            by_name = dict(zip(graph.names(nodes), np.split(rows, starts[1:]), strict=True))
            for name in sorted(by_name):
                self._contact(name, paid, fresh[by_name[name]], now)

    def _contact(self, name: str, paid: bool, transfers: Transfers, now: float) -> None:
        total, count = float(transfers.weight.sum()), float(len(transfers))
        settings = self.settings
        if total < settings.min_amount:
            return
        subject = f"{'paid' if paid else 'received'} {name}"
        new = self.context.graph.describe(transfers)
        evidence = new[-_EVIDENCE:]
        if before := self.context.open_alerts.get(self.name, subject):
            total, count = total + before.figures["amount"], count + before.figures["transfers"]
            evidence = (*before.evidence, *evidence)[-_EVIDENCE:]
            # Equal transfers are two only where they are handed over together.
            new = (*filter(set(new).__contains__, before.evidence), *new)
        self.context.open_alerts.report(
            self.name,
            subject,
            settings.severity if paid else settings.received_severity,
            now,
            settings.cooldown if paid else settings.received_cooldown,
            summary=self._summary(name, paid, total, int(count), evidence[0]),
            node=name,
            figures={"amount": total, "transfers": count},
            evidence=evidence,
        )
        self.context.open_alerts.add_evidence(self.name, subject, new)

    def _summary(self, name: str, paid: bool, total: float, count: int, first: Transfer) -> str:
        title, money = self.context.watchlist.title, amount(total, self.context.graph.unit)
        other = f"to {title(first.target)}" if paid else f"from {title(first.source)}"
        how = other if count == 1 else f"in {counted(count, 'transfer')}"
        return f"Watched address {title(name)} {'paid' if paid else 'received'} {money} {how}."
