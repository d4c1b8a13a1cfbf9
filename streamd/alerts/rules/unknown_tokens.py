"""What watched addresses do in unknown tokens without signing: one alert for each address.

Anyone can make such tokens and their transfers without end. So the alert is only information,
until the address pays a token that it had received. Then it pages, once for all tokens.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from connectors.wording import amount, counted
from streamd.alerts.open_alerts import MAX_OPEN
from streamd.alerts.rules.rule import RuleContext
from streamd.cases.finding import Finding
from streamd.findings.records import Alert, Severity, Transfer
from streamd.graph.reading import Role
from streamd.graph.spam import FORGED
from streamd.graph.transfers import Transfers

_EVIDENCE = 50  # the latest transfers
# With so many alerts open, spam to further addresses shares one, so that it pushes none out.
_CROWDED = MAX_OPEN // 10
_SHARED = ""  # in place of an address
_UNFOLLOWED = "Not all of these tokens are followed; to follow one, name it in input.tokens."


class UnknownTokens:
    """Reports one tick's transfers under the watchlist rule's name."""

    def __init__(self, context: RuleContext, rule: str, now: float) -> None:
        self._context, self._rule, self._now = context, rule, now

    def note(self, rows: Transfers, cooldown: float) -> None:
        """Count forged transfers, and receipts of unknown tokens. They page nobody."""
        graph, by_address = self._context.graph, defaultdict[str, list[int]](list)
        is_forged = graph.has_attribute(FORGED, rows.index)
        is_paying = is_forged & graph.has_role(rows.source, Role.WATCHED)
        is_paid = graph.has_role(rows.target, Role.WATCHED)
        for ends, own in ((rows.source, is_paying), (rows.target, is_paid)):
            for at, name in zip(np.flatnonzero(own).tolist(), graph.names(ends[own]), strict=True):
                by_address[graph.address_of(name)].append(at)
        for address, places in sorted(by_address.items()):
            is_crowded = not self._open(address) and self._context.open_alerts.count >= _CROWDED
            forged = int(is_paying[places].sum())
            new = graph.describe(rows[np.unique(places)])
            counts = Counter(forged=forged, receipts=len(places) - forged)
            self._note(_SHARED if is_crowded else address, new, counts, cooldown)

    def paid(self, name: str, rows: Transfers, severity: Severity, cooldown: float) -> None:
        """A watched node has paid a token that it had received, or has swapped one."""
        context, address = self._context, self._context.graph.address_of(name)
        new, before = context.graph.describe(rows), self._open(address)
        figures = dict(before.figures) if before else {}
        if before and not figures.get("payments"):
            # Under a new id, so that it has no forgery for evidence and no dismissal to ride on.
            reason = "The address has paid a token that it held, which is a new alert."
            context.open_alerts.resolve(self._rule, _subject(address), self._now, reason)
            before = None
        total = sum(it.weight for it in new)
        if before is None or (before.node == name and "amount" in figures):
            figures["amount"] = figures.get("amount", 0.0) + total
        else:
            figures.pop("amount", None)  # amounts of two tokens are never added
        figures["payments"] = figures.get("payments", 0.0) + len(new)
        context.cases.file(Finding(True, watched=[name]), self._now)
        is_followed = name in context.tracker.holders.of and not (before and before.remarks)
        self._report_payments(
            before.node or name if before else name,
            (*(before.evidence if before else ()), *new),
            figures,
            severity,
            cooldown,
            remarks=() if is_followed else (_UNFOLLOWED,),
        )
        context.open_alerts.add_evidence(self._rule, _subject(address), new)

    def take_back(self, gone: Iterable[Transfer], cause: str) -> None:
        """These transfers have left the chain."""
        graph, alerts = self._context.graph, self._context.open_alerts
        for transfer in gone:
            before = self._open(address := graph.address_of(transfer.source))
            if not (before and before.figures.get("payments") and transfer in before.evidence):
                continue
            figures = before.figures | {"payments": before.figures["payments"] - 1}
            if "amount" in figures:
                figures["amount"] -= transfer.weight
            if left := list((Counter(before.evidence) - Counter([transfer])).elements()):
                node, cooldown = before.node or address, self._left(address)
                self._report_payments(node, left, figures, before.severity, cooldown)
                alerts.add_evidence(self._rule, _subject(address), (), [transfer])
            else:
                alerts.take_back(self._rule, _subject(address), self._now, cause)

    def _note(
        self, address: str, new: Sequence[Transfer], counts: Counter[str], cooldown: float
    ) -> None:
        alerts, subject, before = self._context.open_alerts, _subject(address), self._open(address)
        figures = dict(before.figures) if before else {}
        figures |= {name: figures.get(name, 0.0) + count for name, count in counts.items()}
        if before and figures.get("payments"):  # spam neither shows in it nor keeps it open
            left = self._left(address)
            alerts.report(self._rule, subject, before.severity, self._now, left, figures=figures)
            return
        evidence = (*(before.evidence if before else ()), *new)[-_EVIDENCE:]
        about: dict[str, Any] = {"node": address or None, "figures": figures, "evidence": evidence}
        about["summary"] = self._spam_sentence(address, figures, evidence)
        alerts.report(self._rule, subject, "info", self._now, cooldown, **about)
        alerts.add_evidence(self._rule, subject, new)

    def _spam_sentence(
        self, address: str, figures: dict[str, float], evidence: Sequence[Transfer]
    ) -> str:
        forged, receipts = int(figures["forged"]), int(figures["receipts"])
        deeds = []
        if forged:
            deeds.append(f"is named as the payer of {counted(forged, 'transfer')} taken for forged")
        if receipts:
            deeds.append(f"received {counted(receipts, 'transfer')} of unknown tokens")
        who = f"Watched address {self._context.watchlist.title(address)}"
        return (
            f"{who if address else 'One watched address or another'} {' and '.join(deeds)}, "
            f"which anyone can cause; the latest is {self._words(evidence[-1], address)}."
        )

    def _report_payments(
        self,
        node: str,
        evidence: Sequence[Transfer],
        figures: dict[str, float],
        severity: Severity,
        cooldown: float,
        **about: Any,
    ) -> None:
        context, count = self._context, int(figures["payments"])
        address = context.graph.address_of(node)
        deed = f"paid {self._words(evidence[-1], address)}"
        if count > 1 and "amount" in figures:
            money = amount(figures["amount"], context.graph.unit_of(node))
            deed = f"paid {money} in {counted(count, 'transfer')}"
        elif count > 1:
            deed = f"made {count:,} payments in unknown tokens, and last {deed}"
        about |= {
            "summary": f"Watched address {context.watchlist.title(node)} {deed}.",
            "node": node,
            "case": context.cases.of_watched(node),
            "figures": figures | {"transfers": float(count)},
            "evidence": tuple(evidence[-_EVIDENCE:]),
        }
        subject = _subject(address)
        context.open_alerts.report(self._rule, subject, severity, self._now, cooldown, **about)

    def _words(self, transfer: Transfer, address: str) -> str:
        """Its amount, and its other end."""
        graph, title = self._context.graph, self._context.watchlist.title
        money = amount(transfer.weight, graph.unit_of(transfer.source))
        if graph.address_of(transfer.target) == address:
            return f"{money} from {title(transfer.source)}"
        return f"{money} to {title(transfer.target)}"

    def _left(self, address: str) -> float:
        return self._context.open_alerts.deadline_of(self._rule, _subject(address)) - self._now

    def _open(self, address: str) -> Alert | None:
        return self._context.open_alerts.get(self._rule, _subject(address))


def _subject(address: str) -> str:
    return f"tokens {address}"
