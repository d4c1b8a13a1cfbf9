"""What a flow amounts to: how much came from where, through whom, to where, and its score."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import compress
from operator import attrgetter

from connectors.wording import amount, clipped, counted, percent
from streamd.communities.assessment import ending
from streamd.communities.flows.flow import MAX_ADDRESSES, MAX_TRANSFERS, Flow, side_of
from streamd.communities.scores import FANS, score, size_part, speed_part, volume_part
from streamd.findings.records import Community, ScoreParts, Transfer
from streamd.graph.reading import Role
from streamd.graph.window import Graph
from streamd.thresholds import FULL_DEPTH_HOPS, FULL_SCATTER_BITS, PASSED_ON


def describe(graph: Graph, flow: Flow, typical: float, evidence: int) -> Community:
    """The flow's record, with its latest `evidence` transfers and as yet no history.

    `typical` is the window's median transfer in the flow's asset, or 0 if that is not known.
    """
    transfers, names = sorted(flow.state.transfers, key=attrgetter("time")), sorted(flow.paid)
    put_in, resting = _balances(flow, names, transfers)
    principal, volume = math.fsum(put_in.values()), math.fsum(each.weight for each in transfers)
    nodes = graph.find_all(names)
    unlisted = set(compress(names, graph.has_role(nodes, Role.RELAY | Role.SERVICE).tolist()))
    inner = nodes[
        [node >= 0 and name not in flow.ends for name, node in zip(names, nodes, strict=True)]
    ]
    own_ends = sum((t.source not in flow.ends) + (t.target not in flow.ends) for t in transfers)
    strength = int(graph.adjacency.nodes["strength"][inner].sum())
    # Money that is gathered from many is as scattered as money that is spread over many.
    bits = _entropy_bits([*(put_in if flow.state.shape == "fan-in" else resting).values()])
    scatter = min(bits / FULL_SCATTER_BITS, 1.0)
    # Weighed by `scatter`, so that one large payment is no large fan, whoever adds small ones.
    size = scatter * size_part(principal / 2**bits, typical) if flow.state.shape in FANS else 0.0
    parts = ScoreParts(
        cohesion=round(min(own_ends / max(strength, 1), 1.0), 4),
        returned=0.0,
        volume=volume_part(principal, typical),
        speed=speed_part(_hold_seconds(transfers)),
        watchlist=float(graph.has_role(nodes, Role.WATCHED).any()),
        scatter=round(scatter, 4),
        size=round(size, 4),
        depth=round(min(max(volume / principal - 1, 0.0) / (FULL_DEPTH_HOPS - 1), 1.0), 4),
    )
    reason = _sentence(flow, put_in, resting, graph)
    reason += ending(len(transfers), transfers[-1].time - transfers[0].time)
    return Community(
        id=flow.state.id,
        members=tuple(name for name in names if name not in unlisted),
        shape=flow.state.shape,
        score=score(parts, flow.state.shape, is_flow=True),
        parts=parts,
        reason=f"{reason}{_remarks(flow, resting)}.",
        circulates=False,
        volume=volume,
        transfers=len(flow),
        hits=flow.state.hits,
        status="active",
        first_seen=flow.state.first_seen,
        last_seen=flow.latest,
        evidence=tuple(transfers[-evidence:]),
        history=(),
        principal=principal,
        sources=tuple(put_in),
        destinations=tuple(resting),
        swapped_from=tuple(flow.state.swapped_from),
        ends=tuple(sorted(flow.ends)),
        resumes=tuple(flow.state.resumes),
    )


def _balances(
    flow: Flow, names: Sequence[str], transfers: Sequence[Transfer]
) -> tuple[dict[str, float], dict[str, float]]:
    """What each source put in and what rests at each destination, the most first.

    A service's receipts and payments are other people's too, so they are never set off.
    """
    put_in, resting = {}, {}
    for name in names:
        paid, received = flow.paid[name], flow.received[name]
        if name not in flow.ends:
            margin = PASSED_ON * max(paid, received)
            paid, received = (n if n > margin else 0.0 for n in (paid - received, received - paid))
        if paid:
            put_in[name] = paid
        if received:
            resting[name] = received
    first, last = transfers[0], transfers[-1]  # for money that came all the way round
    return (
        _largest_first(put_in) or {first.source: first.weight},
        _largest_first(resting) or {last.target: last.weight},
    )


def _largest_first(amounts: dict[str, float]) -> dict[str, float]:
    # Rounded, so that the unit's rounding errors do not order equal amounts.
    most = max(amounts.values(), default=1.0)
    return dict(sorted(amounts.items(), key=lambda item: -round(item[1] / most, 12)))


def _entropy_bits(amounts: Sequence[float]) -> float:
    """Where the money ends is known, so this is the sources' split-and-transfer entropy."""
    total = math.fsum(amounts)
    return -math.fsum(part / total * math.log2(part / total) for part in amounts) + 0.0


def _hold_seconds(transfers: Sequence[Transfer]) -> float:
    """The geometric mean of the waits between an address's receipt and its next payment."""
    paid_at: dict[str, float] = {}
    waits = []
    for transfer in transfers:
        if transfer.source in paid_at:
            waits.append(math.log1p(transfer.time - paid_at.pop(transfer.source)))
        paid_at[transfer.target] = transfer.time
    return math.expm1(math.fsum(waits) / len(waits)) if waits else math.inf


def _sentence(flow: Flow, put_in: dict[str, float], resting: dict[str, float], graph: Graph) -> str:
    """Each address is counted once: as a source, as an end, or as one in between."""
    sources, ends = (
        [name for name in amounts if side_of(flow.paid[name], flow.received[name]) == side]
        or list(amounts)[:1]  # the money came all the way round
        for amounts, side in ((put_in, "source"), (resting, "end"))
    )
    between = len(flow.paid.keys() - {*sources, *ends})
    principal, unit = math.fsum(put_in.values()), graph.unit_of(sources[0])
    money = amount(principal, unit) if unit else f"An amount of {amount(principal)}"
    way = f"through {counted(between, 'address', 'addresses')} " if between else ""
    payers, payees = _parties(graph, sources, put_in), _parties(graph, ends, resting)
    return f"{money} went from {payers} {way}to {payees}"


def _parties(graph: Graph, names: list[str], amounts: dict[str, float]) -> str:
    """The first by name, with its share of `amounts` unless it has them all, and how many more."""
    first = clipped(graph.address_of(names[0]))
    if len(amounts) > 1:
        first += f" ({percent(amounts[names[0]] / math.fsum(amounts.values()))})"
    return f"{first} and {counted(len(names) - 1, 'other')}" if len(names) > 1 else first


def _remarks(flow: Flow, resting: dict[str, float]) -> str:
    at_ends = math.fsum(part for name, part in resting.items() if name in flow.ends)
    share = percent(at_ends / math.fsum(resting.values()))
    limits = f"{MAX_ADDRESSES:,} addresses or {MAX_TRANSFERS:,} transfers"
    stops = "swaps, services" if flow.state.swapped_into else "services"
    remarks = {
        "it had rested since an earlier flow": flow.state.resumes,
        "it is the proceeds of a swap": flow.state.swapped_from,
        f"{share} ended at {stops} or pooled transactions": at_ends,
        "what was swapped goes on in another asset": flow.state.swapped_into,
        f"it goes on past the limit of {limits}": flow.state.is_cut,
    }
    return "".join(f"; {remark}" for remark, holds in remarks.items() if holds)
