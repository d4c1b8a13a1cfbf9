"""What one open alert of a custom rule has counted, and how that is put in words."""

from __future__ import annotations

import math
from collections.abc import Sequence

import msgspec

from connectors.wording import amount, clipped, counted, percent, span
from streamd.alerts.custom.layout import OPENS, RECEIPT
from streamd.alerts.custom.settings import CustomSettings
from streamd.alerts.rules.rule import RuleContext
from streamd.compute.kernels import Array
from streamd.findings.records import Transfer

_MOST_PARTIES = 1000  # more are "at least" so many


class Tally(msgspec.Struct):
    rule: str
    subject: str  # of its alert
    number: int  # with which its entries are marked
    node: str
    members: tuple[str, ...] = ()  # a pair's two ends
    customer: str = ""
    first_end: float = math.inf  # of a stretch that meets the rule
    first_time: float = math.inf
    last_time: float = -math.inf
    payments: int = 0
    transfers: int = 0
    amount: float = 0.0
    received: float = 0.0
    idle: float = 0.0  # the longest that a payer had been silent; 0 if none was seen before
    parties: dict[int, int] = {}  # the entries of each counterparty

    def add(self, entries: Array, rule: CustomSettings, sign: int = 1) -> None:
        """Count these entries, or with a `sign` of -1 take them out again."""
        most = max(_MOST_PARTIES, rule.min_counterparties) if rule.min_counterparties > 1 else 0
        columns = (entries[name].tolist() for name in ("flags", "amount", "time", "party", "idle"))
        for flags, money, time, party, idle in zip(*columns, strict=True):
            self.transfers += sign
            self.first_time, self.last_time = min(self.first_time, time), max(self.last_time, time)
            if flags & RECEIPT:
                self.received += sign * money
                continue
            self.amount += sign * money
            self.payments += sign * bool(flags & OPENS)
            self.idle = idle if idle > self.idle else self.idle
            if party in self.parties or (party and sign > 0 and len(self.parties) < most):
                self.parties[party] = self.parties.get(party, 0) + sign
                if not self.parties[party]:
                    del self.parties[party]

    def figures(self, rule: CustomSettings) -> dict[str, float]:
        figures = {"amount": self.amount, "payments": self.payments, "transfers": self.transfers}
        figures |= {"counterparties": len(self.parties)} if self.parties else {}
        figures |= {"received": self.received} if rule.min_passed_on else {}
        figures |= {"dormant_days": self.idle / 86_400} if rule.dormant and self.idle else {}
        return {name: float(value) for name, value in figures.items()}

    def sentence(
        self, rule: CustomSettings, evidence: Sequence[Transfer], context: RuleContext
    ) -> str:
        title, unit = context.watchlist.title, context.graph.unit_of(self.node)
        pays, money = rule.is_about_payer, amount(self.amount, unit)
        who = (
            f"Customer {clipped(self.customer)}" if self.customer else f"Address {title(self.node)}"
        )
        seconds = self.last_time - self.first_time
        within = f" within {span(max(seconds, 1))}" if self.transfers > 1 and seconds else ""
        if rule.min_passed_on:
            received = amount(self.received, unit)
            return f"{who} received {received} and paid out {money}{within}{self._woke(rule)}."
        others = {it.target if pays else it.source for it in evidence}
        to, whom = "to" if pays else "from", ""
        if len(others) == 1 and len(evidence) == self.transfers:
            whom = f" {to} {title(*others)}"
        elif self.members:
            whom = f" to {title(self.members[1])}"
        elif self.parties:
            at_least = "at least " * (len(self.parties) >= _MOST_PARTIES)
            whom = f" {to} {at_least}{counted(len(self.parties), 'address', 'addresses')}"
        how = f" in {counted(self.payments, 'payment')}{within}" if self.payments > 1 else ""
        return f"{who} {'paid' if pays else 'received'} {money}{whom}{how}{self._woke(rule)}."

    def _woke(self, rule: CustomSettings) -> str:
        if not rule.dormant:
            return ""
        silence = span(self.idle) if self.idle else f"at least {span(rule.dormant)}"
        whose = "" if rule.is_about_payer and not self.customer else " by the payer"
        return f", after {silence} without a transfer{whose}"


def conditions(name: str, rule: CustomSettings) -> str:
    """What a rule asks for, in a sentence."""
    parts = [counted(rule.min_count, "payment") if rule.min_count > 1 else "payments"]
    if rule.min_amount and rule.max_amount:
        parts.append(f"of {amount(rule.min_amount)} to under {amount(rule.max_amount)}")
    elif rule.min_amount or rule.max_amount:
        limit = amount(rule.min_amount or rule.max_amount or 0.0)
        parts.append(f"of {'at least' if rule.min_amount else 'under'} {limit}")
    for word, end, categories in (
        ("from", "source", rule.source_categories),
        ("to", "target", rule.target_categories),
    ):
        kind = "an address of ours" if rule.own_end == end else "an address"
        kind += f" tagged {' or '.join(categories)}" if categories else ""
        kind += (
            f" that was dormant for {span(rule.dormant)}" if rule.dormant and word == "from" else ""
        )
        parts += [f"{word} {kind}"] if kind != "an address" else []
    if rule.own_end == "either":
        parts.append("to or from an address of ours")
    if rule.min_counterparties > 1:
        parts.append(f"with {rule.min_counterparties:,} counterparties")
    if rule.min_total:
        parts.append(f"that add up to {amount(rule.min_total)}")
    if rule.min_passed_on:
        parts.append(f"that pass on {percent(rule.min_passed_on)} of what came in")
    is_timed = (
        max(rule.min_count, rule.min_counterparties) > 1 or rule.min_total or rule.min_passed_on
    )
    within = f" within {span(rule.within)}" if is_timed and rule.within < math.inf else ""
    return f"The rule {name} looks for {' '.join(parts)}{within}."
