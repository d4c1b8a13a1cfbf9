"""A finding with all its transfers, put together from its record and the history."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from connectors.wording import counted
from streamd.findings.records import Alert, Case, Community, Transfer
from streamd.state.evidence import MAX_TRANSFERS
from streamd.state.history import History
from streamd.web.subgraph import SPREAD, Subgraph
from streamd.web.union import union


def case_subgraph(history: History, case: Case, added: Sequence[Transfer] = ()) -> Subgraph:
    """A case with every transfer of its alerts and communities and the `added` ones, each once.

    Its principal is the amount in its sentence, which is that of one of its alerts.
    """
    alerts = [it for it in history.alerts(among=case.alerts) if not it.taken_back]
    alerts.sort(key=lambda it: (it.summary == case.summary, len(it.members)), reverse=True)
    parts = [own_subgraph(history, alert) for alert in alerts]
    ids = {*case.communities, *(id for alert in alerts for id in alert.communities)}
    held = {(it.community, it.figures.get("transfers"), it.evidence) for it in alerts}
    parts += [
        community_subgraph(history, it)
        for it in history.communities(among=sorted(ids))
        if (it.id, it.transfers, it.evidence) not in held
    ]
    if not parts:
        return Subgraph("case", case.id, case, case.members, added, (), beyond_receipts(added))
    whole = _widened(parts[0], [*(part.transfers for part in parts[1:]), added])
    short = sum(bool(part.limits) for part in parts)
    limit = f"Incomplete: {short:,} of its {counted(len(parts), 'finding')} lack some transfers."
    return replace(
        whole,
        kind="case",
        name=case.id,
        record=case,
        members=case.members,
        sources=tuple(dict.fromkeys((*whole.sources, *case.watched))),
        limits=(*whole.limits, limit) if short > bool(parts[0].limits) else whole.limits,
    )


def community_subgraph(history: History, community: Community) -> Subgraph:
    """A community with every transfer that its sentence counts."""
    rows = _select(history, community, community.evidence, community.transfers)
    whole = Subgraph("community", community.id, community, community.members, rows)
    whole = replace(whole, sources=community.sources, destinations=community.destinations)
    return _accounted(whole, community.transfers, community.principal, community.destinations)


def alert_subgraph(history: History, alert: Alert) -> Subgraph:
    """An alert with every transfer that its sentence counts, and those of connected findings."""
    others = (history.community(id) for id in alert.communities if id != alert.community)
    connected = [_select(history, it, it.evidence, it.transfers) for it in others if it]
    return _widened(own_subgraph(history, alert), connected)


def own_subgraph(history: History, alert: Alert) -> Subgraph:
    """An alert with every transfer that its sentence counts."""
    count = int(alert.figures.get("transfers", len(alert.evidence)))
    principal = alert.figures.get("principal", alert.figures.get("amount"))
    members = list(dict.fromkeys(filter(None, (alert.node, *alert.members))))
    leader = history.community(alert.community) if alert.community else None
    if leader is None:
        rows = history.evidence.of(alert.id)
        rows = rows if len(rows) >= count else union(rows, alert.evidence)
        sources = alert.members[: int(alert.figures.get("sources", 0))]
        whole = Subgraph("alert", alert.id, alert, members, rows, sources)
        # A watched source's amount is all that it paid, whatever came back to it.
        return _accounted(whole, count, principal, not_set_off=sources)
    own = _select(history, leader, alert.evidence, count)
    has_moved_on = leader.sources and (leader.transfers, leader.principal) != (count, principal)
    sources, ends = (
        (_net_payers(own), ()) if has_moved_on else (leader.sources, leader.destinations)
    )
    whole = Subgraph("alert", alert.id, alert, members, own, sources, destinations=ends)
    return _accounted(whole, count, principal, ends)


def _net_payers(rows: Iterable[Transfer]) -> tuple[str, ...]:
    """A flow's sources as they were: those who paid over a tenth more than they received."""
    paid, received = defaultdict[str, float](float), defaultdict[str, float](float)
    for row in rows:
        paid[row.source] += row.weight
        received[row.target] += row.weight
    return tuple(name for name in paid if paid[name] - received[name] > 0.1 * paid[name])


def _widened(case: Subgraph, connected: Iterable[Sequence[Transfer]]) -> Subgraph:
    """With the transfers of connected findings, which add nothing to the sentence's amount."""
    whole, parts = union(case.transfers, *connected), case.principals
    if not (further := len(whole) - len(case.transfers)):
        return case
    own = defaultdict[Transfer, list[float]](list)
    for at, row in enumerate(case.transfers):
        own[row].append(parts[at] if parts else row.weight)
    added = room = min(further, max(0, MAX_TRANSFERS - len(case.transfers)))
    rows = []
    for row in reversed(whole):  # the latest of the others take the room
        if own.get(row):
            rows.append((row, own[row].pop()))
        elif room:
            rows.append((row, 0.0))
            room -= 1
    rows.reverse()
    remark = (
        f"The sentence and its amount are about {len(case.transfers):,} of these transfers;"
        f" the other {added:,} belong to connected findings."
    )
    return replace(
        case,
        transfers=[row for row, _ in rows],
        principals=[part for _, part in rows],
        limits=case.limits or _shortfall(len(rows), len(whole)),
        remarks=(*case.remarks, remark),
    )


def _select(
    history: History, community: Community, excerpt: Sequence[Transfer], count: int
) -> Sequence[Transfer]:
    """The `count` transfers that a group had when `excerpt` was taken, of all it has ever had."""
    if count <= len(excerpt) or not excerpt:
        return excerpt
    rows, shown = history.evidence.of(community.id), set(excerpt)
    if sum(row in shown for row in rows) < len(excerpt):
        rows = union(rows, excerpt)
    names = {*community.members, *community.sources, *community.destinations}
    names.update(name for row in excerpt for name in (row.source, row.target))
    last = max(row.time for row in excerpt)
    for belongs in (
        lambda row: row.time <= last,
        lambda row: row.source in names and row.target in names,
        lambda row: row.time <= excerpt[0].time or row in shown,
    ):
        if len(rows) > count:
            rows = list(filter(belongs, rows))
    return rows[-min(count, MAX_TRANSFERS) :]


def _accounted(
    case: Subgraph, count: int, principal: float | None, not_set_off: Collection[str]
) -> Subgraph:
    """Add a warning if it has fewer than `count` transfers, and each one's part of `principal`.

    The principal is what leaves the sources, less what comes back to those that are not in
    `not_set_off`. Without sources it is what a payer pays beyond what it has been paid.
    """
    rows = case.transfers
    case = replace(case, limits=_shortfall(len(rows), count))
    if not principal or math.isclose(sum(row.weight for row in rows), principal):
        return case
    paying = set(case.sources)
    candidates = [
        [row.weight * ((row.source in paying) - (row.target in netted)) for row in rows]
        for netted in (paying.difference(not_set_off), paying)
        if paying
    ] or [beyond_receipts(rows)]
    parts = min(candidates, key=lambda parts: abs(sum(parts) - principal))
    if math.isclose(total := math.fsum(parts), principal, rel_tol=1e-6):
        return replace(case, principals=parts)
    if case.limits or total <= 0:
        return case
    return replace(case, principals=[it * principal / total for it in parts], remarks=(SPREAD,))


def beyond_receipts(rows: Iterable[Transfer]) -> list[float]:
    """Of each transfer, the part that its payer had not been paid by earlier ones."""
    held, parts = defaultdict[str, float](float), []
    for row in rows:
        parts.append(max(0.0, row.weight - held[row.source]))
        held[row.source] += parts[-1] - row.weight
        held[row.target] += row.weight
    return parts


def _shortfall(held: int, count: int) -> tuple[str, ...]:
    if held >= count:
        return ()
    why = (
        f"streamd keeps the latest {MAX_TRANSFERS:,} of a finding"
        if count > MAX_TRANSFERS
        else "the others were taken back, or were seen by a release that kept only the latest"
    )
    return (f"Incomplete: this holds {held:,} of its {counted(count, 'transfer')}; {why}.",)
