"""Dust that strangers send to watched addresses. All of it is one alert, which pages nobody."""

from __future__ import annotations

import statistics
from collections import defaultdict
from collections.abc import Collection, Mapping

from connectors.wording import amount, counted
from streamd.alerts.rules.rule import RuleContext
from streamd.cases.file import MAX_MEMBERS
from streamd.findings.records import Alert, Transfer
from streamd.graph.dust import dust_amount
from streamd.graph.transfers import Transfers

_CROWD = 20  # watched addresses that are paid in one tick
_EVIDENCE = 50  # the latest transfers


class Dusting:
    """One tick's dust. Each asset has an alert of its own, since amounts are added up."""

    def __init__(self, context: RuleContext, rule: str) -> None:
        self._context, self._rule = context, rule
        self._dust = context.watchlist.settings.dust  # 0 turns all of this off
        self._added = defaultdict[str, dict[str, Transfers]](dict)  # by asset, then by node

    def dusted(self, receipts: Mapping[str, Transfers], newly_watched: Collection[str]) -> set[str]:
        """The nodes whose receipts are dust.

        Much dust pulls the median down to itself. So what was dust remains dust while its alert
        is open, and a crowd of receipts that are no larger than the median is dust too.
        """
        graph, found = self._context.graph, set[str]()
        by_asset = defaultdict[str, dict[str, float]](dict)
        for name, rows in receipts.items() if self._dust else ():
            by_asset[graph.asset_of(name)][name] = float(rows.weight.sum())
        for asset, totals in by_asset.items():
            name, before = next(iter(totals)), self._open(asset)
            typical = self._context.typical(name)
            limits = [dust_amount(graph, name, self._dust)]
            # A flood is most of the window by now, and `typical` is still from before this tick.
            limits += [self._dust * typical] if len(totals) >= _CROWD else []
            limits += [before.figures["largest"]] if before else []
            crowd = [totals[name] for name in totals.keys() - set(newly_watched)]
            crowd = [total for total in crowd if not typical or total <= typical]
            limits += [statistics.median(crowd)] if len(crowd) >= _CROWD else []
            found.update(name for name, total in totals.items() if total <= max(limits))
        return found

    def add(self, name: str, rows: Transfers) -> None:
        self._added[self._context.graph.asset_of(name)][name] = rows

    def report(self, now: float, cooldown: float) -> None:
        """Open or update the alerts for what was added."""
        graph, alerts = self._context.graph, self._context.open_alerts
        for asset, receipts in sorted(self._added.items()):
            before = self._open(asset) or Alert("", self._rule, "info", now, "")
            new: list[Transfer] = [it for rows in receipts.values() for it in graph.describe(rows)]
            largest = max(float(rows.weight.sum()) for rows in receipts.values())
            members = sorted({*before.members, *receipts})
            figures = {
                "amount": before.money + sum(transfer.weight for transfer in new),
                "transfers": before.figures.get("transfers", 0.0) + len(new),
                "largest": max(before.figures.get("largest", 0.0), largest),
            }
            count = counted(min(len(members), MAX_MEMBERS), "watched address", "watched addresses")
            alerts.report(
                self._rule,
                _subject(asset),
                "info",
                now,
                cooldown,
                summary=f"{'At least ' * (len(members) >= MAX_MEMBERS)}{count} received dust, "
                f"{amount(figures['amount'], graph.unit_of(members[0]))} in all, "
                "which anyone can send.",
                members=tuple(members[:MAX_MEMBERS]),
                figures=figures,
                evidence=(*before.evidence, *new)[-_EVIDENCE:],
            )
            alerts.add_evidence(self._rule, _subject(asset), new)

    def _open(self, asset: str) -> Alert | None:
        return self._context.open_alerts.get(self._rule, _subject(asset))


def _subject(asset: str) -> str:
    return f"dust {asset}"
