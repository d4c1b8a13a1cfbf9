"""A case's money: how much it is in each asset, counted once, and where it can still be frozen."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import msgspec

from connectors.events import RELAY_PREFIX
from connectors.wording import amount, counted
from streamd.alerts.rules.exposure_wording import breakdown
from streamd.archive.past import PAGE
from streamd.findings.records import Alert, Fate, Held, Part, Transfer
from streamd.graph.services import service_reason
from streamd.graph.transactions import describe_transaction
from streamd.graph.window import Graph
from streamd.tracing.deposit_addresses import Deposited, deposits_among
from streamd.tracing.records import FEES, NO_ADDRESS
from streamd.tracing.watchlist import Watchlist
from streamd.web.context import RequestContext
from streamd.web.evidence import beyond_receipts, own_subgraph
from streamd.web.subgraph import Subgraph

MAX_PLACES = 500  # listed addresses of one fate
PATHS = 10
_MOST_LOOKED_UP = 1000  # addresses, the largest
_NOTICEABLE = 0.001  # of the money
_MOST_READ = 10_000  # of an address's transfers, to see what it has paid since
_ROUNDING = 1e-9  # of the money: a balance below this is none
_FATES: tuple[Fate, ...] = ("at_services", "at_likely_services", "resting", "not_followed", "fees")


class Sum(msgspec.Struct, frozen=True):
    """The money in one asset, counted once."""

    unit: str
    amount: float
    alerts: tuple[str, ...]  # those whose amounts it adds up


class Route(msgspec.Struct, frozen=True):
    """The main way to an address that holds some of the money."""

    end: str
    amount: float
    transfers: tuple[Transfer, ...]  # oldest first


class Location(msgspec.Struct, frozen=True):
    """Where some money is, by one way of looking."""

    about: str  # which money, and how it was followed
    parts: tuple[Part, ...]
    deposits: tuple[Deposited, ...]  # the accounts at exchanges that it likely went into
    routes: tuple[Route, ...]  # to the addresses that hold the most
    limits: tuple[str, ...] = ()


class Money(msgspec.Struct, frozen=True):
    sums: tuple[Sum, ...]  # first the asset of the case's sentence
    locations: tuple[Location, ...]  # two may hold the same money, so never add them
    remarks: tuple[str, ...]


class _Counted(NamedTuple):
    alert: Alert | None  # None for the transfers of addresses that were added by hand
    transfers: Sequence[Transfer]
    put_in: Sequence[float]  # of each transfer, what its payer may get back


def money_of(
    context: RequestContext,
    summary: str,
    alerts: Iterable[Alert],
    added: Sequence[Transfer] = (),
    listed: int = MAX_PLACES,
) -> Money:
    """Of a case with this sentence, these alerts, and the transfers of its `added` addresses.

    Each part names its `listed` largest addresses.
    """
    standing = [it for it in alerts if not it.taken_back and not it.merged_into]
    standing.sort(key=lambda it: (it.summary != summary, -len(it.members), it.time, it.id))
    # Anyone can raise a minor alert, so those count only where there is nothing else.
    telling = [it for it in standing if it.severity != "info" or it.summary == summary] or standing
    found = [_counted(it, own_subgraph(context.history, it)) for it in telling if it.money]
    found += [_Counted(None, added, beyond_receipts(added))] if added else []
    apart = list(_apart(found))
    exposures = [it for it in standing if it.name == "exposure"]
    watched = _of_watched(context, exposures, listed) if exposures else None
    others = [it for it in apart if not (it.alert and it.alert.name == "exposure")]
    locations = (watched, _by_balance(context, others, listed) if others else None)
    remarks = []
    if left_out := sum(it.alert is not None for it in found if it not in apart):
        also = "is about" if left_out == 1 else "are about"
        remarks.append(
            f"{counted(left_out, 'further alert')} {also} what may be the same money, and"
            " not added."
        )
    return Money(_sums(context, apart), tuple(filter(None, locations)), tuple(remarks))


def _counted(alert: Alert, own: Subgraph) -> _Counted:
    """Money that goes round comes back to its payer. A flow's sources only pay."""
    put_in = [0.0] * len(own.transfers) if own.sources else beyond_receipts(own.transfers)
    return _Counted(alert, own.transfers, put_in)


def _apart(findings: Iterable[_Counted]) -> Iterator[_Counted]:
    """Those that cannot hold the money of an earlier one: no transfer is in both, and nobody who
    is paid in one pays in the other."""
    transfers, payers, payees = set[Transfer](), set[str](), set[str]()
    for it in findings:
        paying, paid = {row.source for row in it.transfers}, {row.target for row in it.transfers}
        if transfers.isdisjoint(it.transfers) and not (paying & payees or paid & payers):
            yield it
            transfers.update(it.transfers)
            payers |= paying
            payees |= paid


def _sums(context: RequestContext, findings: Iterable[_Counted]) -> tuple[Sum, ...]:
    amounts, alerts = defaultdict[str, list[float]](list), defaultdict[str, list[str]](list)
    for alert, transfers, put_in in findings:
        for node, value in _amounts(context, alert, transfers, put_in):
            amounts[unit := context.past.unit_of(node)].append(value)
            alerts[unit] += [alert.id] if alert else []
    return tuple(Sum(unit, math.fsum(it), tuple(alerts[unit])) for unit, it in amounts.items())


def _amounts(
    context: RequestContext,
    alert: Alert | None,
    transfers: Sequence[Transfer],
    put_in: Sequence[float],
) -> list[tuple[str, float]]:
    """What a finding's sentence counts, each amount with a node in its asset."""
    if alert is None:
        return [(row.source, part) for row, part in zip(transfers, put_in, strict=True)]
    node = alert.node or (transfers[0].source if transfers else next(iter(alert.members), ""))
    amounts, unit_of = [(node, alert.money)], context.past.unit_of
    if alert.name == "exposure":  # its figures are of the first asset that left the sources
        money = context.engine.monitor.whereabouts(_sources_of([alert]), 0)
        hauls = money.hauls if money else ()
        amounts += [(it.source, it.amount) for it in hauls if unit_of(it.source) != unit_of(node)]
    return amounts


def _sources_of(exposures: Iterable[Alert]) -> list[str]:
    sources = (name for it in exposures for name in it.members[: int(it.figures.get("sources", 0))])
    return list(dict.fromkeys(sources))


def _of_watched(context: RequestContext, exposures: Sequence[Alert], listed: int) -> Location:
    """As the engine follows it now, or else as the latest alert had it."""
    monitor, sources = context.engine.monitor, _sources_of(exposures)
    money = monitor.whereabouts(sources, listed)
    if money is None:
        latest = max(exposures, key=lambda it: it.latest_time)
        limit = "This money is no longer followed: it may have moved since its alert."
        about = "The watched money, as its latest alert had it."
        return Location(about, latest.breakdown, (), (), (limit,))
    unit_of, names = context.past.unit_of, money.members[len(money.sources) :]
    total = " and ".join(amount(it.amount, unit_of(it.source)) for it in money.hauls)
    payers = counted(len(money.sources), "watched address", "watched addresses")

    def traced(at: int) -> float:
        return sum(it.received for it in monitor.exposure_of(names[at]) if it.origin in sources)

    graph = context.engine.graph
    with graph.lock:
        deposits = deposits_among(graph, monitor.watchlist, graph.find_all(names), traced)
    routes = tuple(Route(it.name, it.amount, it.path) for it in money.largest[:PATHS])
    about = f"The {total} that left {payers}, followed to where it is now."
    for it in money.hauls:
        if (kept := it.total - it.amount) > _ROUNDING * it.total:
            about += f" Another {amount(kept, unit_of(it.source))} has not left yet."
    return Location(about, breakdown(money, listed), deposits, routes)


def _by_balance(context: RequestContext, findings: Sequence[_Counted], listed: int) -> Location:
    """What each address was left with by these transfers, less its fees and its later payments."""
    rows = sorted((row for it in findings for row in it.transfers), key=lambda row: row.time)
    held, unit_of = _balances(findings), context.past.unit_of
    ranked = sorted(held, key=lambda name: (-held[name], name))
    ranked = [name for name in ranked if held[name] > _ROUNDING * held[ranked[0]]]
    checked = [name for name in ranked[:_MOST_LOOKED_UP] if name not in (FEES, NO_ADDRESS)]
    # Who puts money in pays that fee on top of it.
    parts_of = (zip(it.transfers, it.put_in, strict=True) for it in findings)
    passed_on = [row for each in parts_of for row, part in each if part < row.weight]
    look = partial(_look_up, context.engine.watchlist, checked, rows, passed_on)
    (facts, deposits), coverage = context.past.answer(checked, look, bounds=PAGE)
    places = defaultdict[tuple[Fate, str], list[Held]](list)
    for name in ranked:
        for fate, value in _fates(name, held[name], facts.get(name)):
            if value > _ROUNDING * held[ranked[0]]:
                own = name if name not in (FEES, NO_ADDRESS) else rows[0].source
                places[fate, unit_of(own)].append(Held(own, value))
    order = {fate: at for at, fate in enumerate(_FATES)}
    keys = sorted(places, key=lambda key: order.get(key[0], len(order)))
    parts = tuple(_part(fate, places[fate, unit], listed) for fate, unit in keys)
    ends = sorted((it for part in parts for it in part.largest), key=lambda it: -it.amount)
    received = defaultdict[str, list[Transfer]](list)
    for row in rows:
        received[row.target].append(row)
    largest = list({it.node: None for it in ends})[:PATHS]
    routes = (Route(name, held[name], _way_back(received, name)) for name in largest)
    about = (
        "What each address was left with by the case's transfers. What it has paid to others since"
        " is not followed further."
    )
    limits = (coverage.summary,) if coverage.incomplete else ()
    for it in _sums(context, findings):
        more = sum(part.amount for part in parts if unit_of(part.node or "") == it.unit) - it.amount
        if more > _NOTICEABLE * it.amount:
            about += f" It includes {amount(more, it.unit)} that addresses on the way added."
    return Location(about, parts, deposits, tuple(routes), limits)


def _balances(findings: Iterable[_Counted]) -> dict[str, float]:
    """What a payer put in is not taken from it, so money that goes round is back with its payer."""
    held = defaultdict[str, float](float)
    for it in findings:
        for row, part in zip(it.transfers, it.put_in, strict=True):
            held[row.source] += part - row.weight
            held[row.target] += row.weight
    return held


class _Facts(NamedTuple):
    """What the graph knows of an address beyond the case's transfers."""

    fate: Fate
    fees: float = 0.0  # its part of the fees of those transfers
    paid_since: float = 0.0  # outside them, after it was first paid in them


def _fates(name: str, held: float, facts: _Facts | None) -> list[tuple[Fate, float]]:
    if name in (FEES, NO_ADDRESS):
        return [("fees" if name == FEES else "no_address", held)]
    if facts is None:
        return [("not_followed", held)]
    fees = min(held, facts.fees)
    gone = min(held - fees, facts.paid_since)
    return [("fees", fees), ("not_followed", gone), (facts.fate, held - fees - gone)]


def _part(fate: Fate, places: Sequence[Held], listed: int) -> Part:
    total = math.fsum(it.amount for it in places)
    if fate in ("fees", "no_address"):
        return Part(fate, total, node=places[0].node)
    largest = sorted(places, key=lambda it: -it.amount)[:listed]
    return Part(fate, total, len(places), tuple(largest), places[0].node)


def _look_up(
    watchlist: Watchlist,
    names: Sequence[str],
    rows: Sequence[Transfer],
    passed_on: Sequence[Transfer],
    graph: Graph,
) -> tuple[dict[str, _Facts], tuple[Deposited, ...]]:
    first_paid, received = dict[str, float](), defaultdict[str, float](float)
    for row in rows:
        first_paid.setdefault(row.target, row.time)
        received[row.target] += row.weight
    fees, known, facts = _fees(graph, passed_on, set(names).__contains__), set(rows), {}
    for name in names:
        if watchlist.is_service(name):
            facts[name] = _Facts("at_services")
        elif (node := graph.find(name)) < 0:
            continue
        elif name.startswith(RELAY_PREFIX):
            facts[name] = _Facts("not_followed", fees[name])
        elif service_reason(graph, name):
            facts[name] = _Facts("at_likely_services", fees[name])
        else:
            own = graph.transfers_at(node, _MOST_READ)
            is_later = own.time >= first_paid.get(name, -math.inf)
            paid = graph.describe(own[(own.source == node) & (own.target != node) & is_later])
            since = math.fsum(row.weight for row in paid if row not in known)
            facts[name] = _Facts("resting", fees[name], since)
    payees = list(received)
    nodes = graph.find_all(payees)
    return facts, deposits_among(graph, watchlist, nodes, lambda at: received[payees[at]])


def _fees(
    graph: Graph, rows: Sequence[Transfer], wanted: Callable[[str], bool]
) -> dict[str, float]:
    """By payer. A transaction's fee is shared in proportion to the inputs, or is its relay's."""
    fees = defaultdict[str, float](float)
    listed = {row.id for row in rows if row.target == FEES}
    paying = {(row.source, row.id) for row in rows if wanted(row.source) and row.id not in listed}
    for name, id in paying if graph.has_coins else ():
        if (number := graph.transaction_with_id(id)) < 0:
            continue
        if not (found := describe_transaction(graph, number)).fee:
            continue
        if name.startswith(RELAY_PREFIX):
            fees[name] += found.fee
        elif not any(it.source.startswith(RELAY_PREFIX) for it in found.transfers):
            own = sum(it.amount or 0 for it in found.inputs if it.address == name)
            fees[name] += found.fee * own / sum(it.amount or 0 for it in found.inputs)
    return fees


def _way_back(received: dict[str, list[Transfer]], name: str) -> tuple[Transfer, ...]:
    """From an address along the largest transfer that came no later, oldest first."""
    time, seen, way = math.inf, {name}, list[Transfer]()
    while earlier := [it for it in received[name] if it.time <= time and it.source not in seen]:
        way.append(row := max(earlier, key=lambda row: row.weight))
        name, time = row.source, row.time
        seen.add(name)
    return tuple(reversed(way))
