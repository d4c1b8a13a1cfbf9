"""Exposure on real laundering beside a plain forward search, and what it and screening cost."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import edge_data
from benchmarks.harness import Row, main, seconds_of
from benchmarks.laundering import Case, planted
from connectors.arrays import strings
from connectors.events import EventBatch
from streamd.alerts.monitor import Monitor
from streamd.config_loader import load_config
from streamd.findings.records import Alert
from streamd.graph.window import Graph
from streamd.tracing.screening import Screener
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Watchlist

_JOINED = 3  # cash-outs of each case that are made the traffic's own exchanges
_SCREENED = 100


def measure(scale: float = 1.0) -> Iterator[Row]:
    events, cases = planted()
    yield _cashouts("planted cases", events, cases.values())
    yield _cashouts("the same, cashing out at the traffic's hubs", *_joined(events, cases.values()))
    yield _screening(int(5_000_000 * scale))


def watched_pages(events: EventBatch, sources: Iterable[str]) -> tuple[int, set[str]]:
    """The pages of the watchlist and exposure rules, and the members of the exposure pages."""
    config = load_config(None, {"watch.addresses": list(sources)})
    graph = Graph(config.window)
    monitor, pages, latest = Monitor(config.alerting, graph), 0, dict[str, Alert]()
    for run in graph.runs(events):
        ticks = run.batch.time // config.tick
        for stop in [*(np.flatnonzero(np.diff(ticks)) + 1).tolist(), len(ticks)]:
            run.apply(stop)
            alerts = monitor.on_transfers(graph.tick_start, graph.clock)
            graph.close_tick()
            pages += sum(it.status == "firing" and it.severity != "info" for it in alerts)
            latest |= {alert.id: alert for alert in (*alerts, *monitor.take_updates()[0])}
    monitor.on_quiet(graph.clock)
    latest |= {alert.id: alert for alert in monitor.take_updates()[0]}
    paged = (it for it in latest.values() if it.name == "exposure" and it.severity != "info")
    return pages, {name for alert in paged for name in alert.members}


def forward_search(events: EventBatch, sources: Iterable[str]) -> set[str]:
    """Whoever is paid by an address that was reached before."""
    reached = set(sources)
    for payer, payee in zip(events.source.to_pylist(), events.target.to_pylist(), strict=True):
        if payer in reached:
            reached.add(payee)
    return reached


def _cashouts(work: str, events: EventBatch, cases: Iterable[Case]) -> Row:
    cases = list(cases)
    sources = [source for case in cases for source in case.sources]
    addresses = {name for case in cases for name in case.addresses}
    cashouts = {name for case in cases for name in case.cashouts & case.addresses}
    (pages, ours), theirs = watched_pages(events, sources), forward_search(events, sources)

    def found(names: set[str]) -> str:
        return f"{len(names & cashouts)} of {len(cashouts)}, {len(names - addresses):,} bystanders"

    return Row(
        f"cash-outs named with the sources watched: {work}",
        f"{found(ours)}, {pages} pages",
        f"forward search: {found(theirs)}",
        f"{len(ours & cashouts) / len(theirs & cashouts):.3f}x the cash-outs",
    )


def _joined(events: EventBatch, cases: Iterable[Case]) -> tuple[EventBatch, list[Case]]:
    """Each case's busiest cash-outs become the busiest addresses of the traffic."""
    cases, payees = list(cases), events.target.to_pylist()
    ranked = [name for name, _ in Counter(payees).most_common()]
    hubs = [name for name in ranked if not any(name in case.addresses for case in cases)]
    renamed: dict[str, str] = {}
    for case in cases:
        busiest = [name for name in ranked if name in case.cashouts][:_JOINED]
        renamed |= dict(zip(busiest, hubs, strict=False))

    def after(names: frozenset[str]) -> frozenset[str]:
        return frozenset(renamed.get(name, name) for name in names)

    events = replace(events, target=strings([renamed.get(name, name) for name in payees]))
    return events, [
        case._replace(addresses=after(case.addresses), cashouts=after(case.cashouts))
        for case in cases
    ]


def _screening(transfers: int) -> Row:
    """Ten transfers an address, drawn evenly, so that each search spreads as widely as it can."""
    graph, nodes = Graph(), max(transfers // 5, 2 * _SCREENED)
    for batch in edge_data.batches(transfers, nodes, per_second=100):
        graph.apply(batch)
    risky = tuple(edge_data.addresses(np.arange(0, nodes, 1000)).to_pylist())
    (watchlist := Watchlist(WatchSettings(addresses=risky))).mark(graph)
    screen = partial(Screener(graph, watchlist).side, backwards=True)
    latest = graph.all_transfers(graph.log_end - _SCREENED)
    names = graph.names(latest.target)
    screen(names[0])
    start = time.perf_counter()
    results = [screen(name) for name in names]
    ours = len(names) / (time.perf_counter() - start)
    cut = sum(result.limits.truncated for result in results)
    unfollowed = np.mean([result.limits.unfollowed for result in results])

    income = defaultdict(list)
    log = graph.all_transfers()
    for payer, payee, when in zip(
        *(c.tolist() for c in (log.source, log.target, log.time)), strict=True
    ):
        income[payee].append((payer, when))
    some = latest.target[:10].tolist()
    theirs = len(some) / seconds_of(lambda: [_backward_search(income, node) for node in some])
    return Row(
        f"screening the receipts of addresses in {transfers:,} transfers",
        f"{ours:.0f} a second; {cut} of {len(names)} cut short, {unfollowed:.2%} unfollowed",
        f"backward search in Python, no amounts: {theirs:.1f} a second",
        f"{ours / theirs:.1f}x",
    )


def _backward_search(income: dict[int, list[tuple[int, float]]], node: int) -> set[int]:
    """Whoever could have paid the node by transfers in time order."""
    latest, waiting = {node: np.inf}, [node]
    while waiting:
        payee = waiting.pop()
        for payer, when in income[payee]:
            if latest.get(payer, -np.inf) < when <= latest[payee]:
                latest[payer] = when
                waiting.append(payer)
    return set(latest)


if __name__ == "__main__":
    main(measure)
