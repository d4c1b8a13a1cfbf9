"""How often each rule fired in a replay, and how well its alerts agree with known labels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import msgspec

from connectors.addresses import same_owner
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


def backtest(
    alerts: Iterable[Alert], span_seconds: float, labels: Mapping[str, bool] | None = None
) -> list[RuleResult]:
    """A row for each rule and one for all. `labels` is true for illicit nodes.

    Where labels name only illicit nodes, every other node counts as benign.
    """
    labels = labels or {}
    illicit = {name for name, is_illicit in labels.items() if is_illicit}
    fired: dict[str, dict[str, bool]] = {rule: {} for rule in (*rule_names(), "all")}
    flagged: dict[str, set[str]] = {rule: set() for rule in fired}
    for alert in alerts:
        for rule in (alert.name, "all"):
            fired[rule][alert.id] = alert.severity != "info"
            flagged[rule].update(alert.members, () if alert.node is None else [alert.node])
    results = []
    as_labelled = {
        node: next((name for name in (node, *same_owner(node)) if name in labels), node)
        for node in (flagged["all"] if labels else ())
    }
    for rule, names in flagged.items():
        nodes = {as_labelled.get(name, name) for name in names}
        hits = len(nodes & illicit)
        judged = len(nodes if illicit and len(illicit) == len(labels) else nodes & labels.keys())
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
