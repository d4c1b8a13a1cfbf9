"""Linking a bridge's deposit to its payout, wherever in the past the two lie."""

from __future__ import annotations

from streamd.archive.past import Past
from streamd.findings.records import Bridge
from streamd.tracing.bridges import bridge_between


def find_bridge(past: Past, deposit: str, payout: str) -> Bridge:
    """As `bridge_between`."""
    ids = [it.strip().partition("/")[0] for it in (deposit, payout)]
    ends = deposit.strip(), payout.strip()
    return past.answer((), lambda graph: bridge_between(graph, *ends), transactions=ids).value
