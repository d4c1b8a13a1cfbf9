"""A finding with all its transfers, put together from its record and the history."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

from connectors.wording import counted
from streamd.findings.records import Alert, Community, Transfer
from streamd.state.evidence import MAX_TRANSFERS
from streamd.state.history import History
from streamd.web.subgraph import Subgraph


def community_subgraph(history: History, community: Community) -> Subgraph:
    """A community with every transfer that its sentence counts."""
    names = {*community.members, *community.sources, *community.destinations}
    rows = _select(history, [community.id], names, community.evidence, community.transfers)
    return Subgraph(
        "community",
        community.id,
        community,
        community.members,
        rows,
        sources=community.sources,
        principals=_principals(rows, community.sources, community.principal),
        limits=_shortfall(len(rows), community.transfers),
    )


def alert_subgraph(history: History, alert: Alert) -> Subgraph:
    """An alert with every transfer that its sentence counts."""
    count = int(alert.figures.get("transfers", len(alert.evidence)))
    members = list(dict.fromkeys(filter(None, (alert.node, *alert.members))))
    ids = alert.communities or ([alert.community] if alert.community else [])
    communities = [found for id in ids if (found := history.community(id))]
    if alert.name == "exposure" and not communities:
        sources = alert.members[: int(alert.figures.get("sources", 0))]
    else:
        paid = {name for it in communities for name in it.members if name not in it.sources}
        sources = tuple(sorted({name for it in communities for name in it.sources} - paid))
    rows: Sequence[Transfer] = history.evidence.of(alert.id)
    if not rows:
        names = {
            *members,
            *(name for it in communities for name in (*it.sources, *it.destinations)),
        }
        rows = _select(history, ids, names, alert.evidence, count)
    elif len(rows) < count:
        rows = _union(rows, alert.evidence)
    principal = alert.figures.get("principal", alert.figures.get("amount", 0.0))
    return Subgraph(
        "alert",
        alert.id,
        alert,
        members,
        rows,
        sources=sources,
        principals=_principals(rows, sources, principal),
        limits=_shortfall(len(rows), count),
    )


def _select(
    history: History,
    ids: Sequence[str],
    names: Collection[str],
    excerpt: Sequence[Transfer],
    count: int,
) -> Sequence[Transfer]:
    """The `count` transfers that a group had when `excerpt` was taken, of all it has ever had."""
    if count <= len(excerpt) or not excerpt:
        return excerpt
    rows = _union(excerpt, *map(history.evidence.of, ids))
    last, shown = max(row.time for row in excerpt), set(excerpt)
    for belongs in (
        lambda row: row.time <= last,
        lambda row: row.source in names and row.target in names,
        lambda row: row.time <= excerpt[0].time or row in shown,
    ):
        if len(rows) > count:
            rows = list(filter(belongs, rows))
    return rows[-min(count, MAX_TRANSFERS) :]


def _union(*lists: Sequence[Transfer]) -> list[Transfer]:
    """Oldest first; a transfer as often as the list that has it most often."""
    copies: Counter[Transfer] = Counter()
    for rows in lists:
        copies |= Counter(rows)
    return sorted(copies.elements(), key=lambda row: row.time)


def _principals(
    rows: Sequence[Transfer], sources: Collection[str], principal: float | None
) -> list[float] | None:
    """Each row's part of a sentence's amount, where the rows count that money more than once.

    It is what leaves the sources less what enters them, or else
     what a payer pays beyond what it has been paid.
    """
    if not principal or math.isclose(sum(row.weight for row in rows), principal):
        return None
    origins, held = set(sources), defaultdict[str, float](float)
    leaving = [row.weight * ((row.source in origins) - (row.target in origins)) for row in rows]
    fresh = []
    for row in rows:
        fresh.append(max(0.0, row.weight - held[row.source]))
        held[row.source] += fresh[-1] - row.weight
        held[row.target] += row.weight
    fitting = (it for it in (leaving, fresh) if math.isclose(sum(it), principal, rel_tol=1e-6))
    return next(fitting, None)


def _shortfall(held: int, count: int) -> tuple[str, ...]:
    if held >= count:
        return ()
    why = (
        f"streamd keeps the latest {MAX_TRANSFERS:,} of a finding"
        if count > MAX_TRANSFERS
        else "the others were taken back, or were seen by a release that kept only the latest"
    )
    return (f"Incomplete: this holds {held:,} of its {counted(count, 'transfer')}; {why}.",)
