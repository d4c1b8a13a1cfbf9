"""How often each rule fired in a replay, and how well its alerts agree with known labels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import msgspec

from connectors.addresses import same_owner
from streamd.alerts.custom.rules import RuleCounts, is_notice
from streamd.alerts.rules.table import rule_names
from streamd.findings.records import Alert


class RuleResult(msgspec.Struct, frozen=True):
    """A node is flagged if an alert is about it, or lists it as a member."""

    rule: str  # or "all"
    alerts: int
    pages: int  # of severity warning or critical
    per_day: float | None  # alerts; None if the log spans no time
    nodes: int  # flagged
    illicit: int  # of these, labelled illicit
    benign: int  # and labelled benign
    precision: float | None  # illicit / (illicit + benign); None if that is 0 / 0
    recall: float | None  # illicit / all nodes labelled illicit


class Trial(NamedTuple):
    """One value of a swept setting."""

    value: str  # as it was typed
    result: RuleResult
    records: int
    notes: tuple[str, ...]  # clauses on why its figures may mislead


def backtest(
    alerts: Iterable[Alert],
    span_seconds: float,
    labels: Mapping[str, bool] | None = None,
    *,
    rules: Iterable[str] = (),
    address_of: Callable[[str], str] = lambda name: name,
    others_are_benign: bool | None = None,
) -> list[RuleResult]:
    """A row for each built-in rule, each of `rules`, and all. `labels` is true for illicit nodes.

    An address's label covers it in every asset. By default, nodes without a label count as benign
    if the labels name only illicit ones.
    """
    labels = labels or {}
    illicit = {name for name, is_illicit in labels.items() if is_illicit}
    if others_are_benign is None:
        others_are_benign = 0 < len(illicit) == len(labels)
    fired: dict[str, dict[str, bool]] = {rule: {} for rule in (*rule_names(), *rules, "all")}
    flagged: dict[str, set[str]] = {rule: set() for rule in fired}
    for alert in alerts:
        for rule in () if is_notice(alert) else (alert.name, "all"):
            fired[rule][alert.id] = alert.severity != "info"
            flagged[rule].update(alert.addresses)

    def labelled_name(node: str) -> str:
        address = address_of(node)
        names = node, *same_owner(node), address, *same_owner(address)
        return next((name for name in names if name in labels), address)

    results = []
    as_labelled = {node: labelled_name(node) for node in (flagged["all"] if labels else ())}
    for rule, names in flagged.items():
        nodes = {as_labelled.get(name, name) for name in names}
        hits = len(nodes & illicit)
        judged = len(nodes if others_are_benign else nodes & labels.keys())
        results.append(
            RuleResult(
                rule=rule,
                alerts=len(fired[rule]),
                pages=sum(fired[rule].values()),
                per_day=len(fired[rule]) * 86400 / span_seconds if span_seconds > 0 else None,
                nodes=len(nodes),
                illicit=hits,
                benign=judged - hits,
                precision=hits / judged if judged else None,
                recall=hits / len(illicit) if illicit else None,
            )
        )
    return results


def shortcomings(counts: Mapping[str, RuleCounts]) -> Iterator[str]:
    """A clause for each custom rule whose silence should not be trusted."""
    for name, own in counts.items():
        if not own.payments:
            yield f"the rule {name} counted no payment; check its amounts, assets and categories"
        if own.lost:
            yield f"the rule {name} outgrew max_transfers or max_addresses, and may lack alerts"
