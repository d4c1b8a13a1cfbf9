"""Real laundering planted in real traffic, AMLworld's patterns, and how quiet ordinary traffic is.

python -m benchmarks.laundering [cases] [robustness] [amlworld] [quiet] [dense] [--set KEY=VALUE]
"""

from __future__ import annotations

import argparse
import csv
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple
from zlib import crc32

import networkx as nx
import numpy as np

from benchmarks.harness import DATA, Row
from benchmarks.planting import MAINNET, amlsim, read
from connectors.events import EventBatch
from streamd import read_events
from streamd.cli.options import configure
from streamd.engine import Engine
from streamd.findings.records import Alert, Community, Findings
from streamd.graph.layout import NO_SERVICE

FOLDER = DATA / "laundering"
CASES = ("HB", "LIFI", "XScam")
DAY = 86_400
TRAFFIC_MEDIAN = 1000.0  # dollars


class Case(NamedTuple):
    events: EventBatch
    addresses: frozenset[str]
    sources: tuple[str, ...]
    cashouts: frozenset[str]


@cache
def case(name: str) -> Case:
    with (FOLDER / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    payers, payees, ids = ([row[key] for row in rows] for key in ("From", "To", "Tx_hash"))
    times = np.array([row["Timestamp"] for row in rows], "datetime64[s]").astype(float)
    amounts = [float(row["Value_in_USD"]) for row in rows]
    sources, cashouts = (
        (FOLDER / f"{name}.{kind}.txt").read_text().split() for kind in ("sources", "cashouts")
    )
    events = EventBatch.of_edges(payers, payees, amounts, times, ids)
    return Case(events, frozenset({*payers, *payees}), tuple(sources), frozenset(cashouts))


def planted(
    cases: Iterable[str] = CASES,
    start_days: float = 10.0,
    traffic_scale: float = 1.0,
    scale: float = 1.0,
) -> tuple[EventBatch, dict[str, Case]]:
    """The token traffic in time order, with each case begun `start_days` into it.

    The traffic's median becomes 1,000 dollars times `traffic_scale`; `scale` multiplies everything.
    """
    traffic, chosen = read(FOLDER / "near_transfers.csv.gz"), {name: case(name) for name in cases}
    factor = traffic_scale * TRAFFIC_MEDIAN / np.median(traffic.weight)
    parts, start = [replace(traffic, weight=traffic.weight * factor)], traffic.time.min()
    for events, *_ in chosen.values():
        parts.append(
            replace(events, time=events.time - events.time.min() + start + start_days * DAY)
        )
    events = in_order(*parts)
    return replace(events, weight=events.weight * scale), chosen


class Run(NamedTuple):
    """Every finding in its last state."""

    communities: list[Community]
    alerts: list[Alert]
    seconds: float  # of processor time

    @property
    def pages(self) -> list[Alert]:
        return [alert for alert in self.alerts if alert.severity != "info"]


def engine_of(settings: Iterable[str] = ()) -> Engine:
    """Centrality and clusters play no part, and are off."""
    off = ["recompute.centralities=[]", "recompute.clusterings=[]", "recompute.periodic=false"]
    return Engine(configure(None, [*off, *settings], {}))


def run(events: EventBatch, settings: Iterable[str] = (), no_services: bool = False) -> Run:
    engine, start = engine_of(settings), time.process_time()
    if no_services:
        engine.graph.mark({*events.source.to_pylist(), *events.target.to_pylist()}, NO_SERVICE)
    found = Findings.concat([engine.ingest(events), engine.finish()])
    communities = {community.id: community for community in found.communities}
    alerts = {alert.id: alert for alert in (*found.alerts, *found.updates)}
    return Run([*communities.values()], [*alerts.values()], time.process_time() - start)


def named(groups: Iterable[Iterable[str]], case: Case) -> tuple[float, int]:
    """The share of its addresses in the groups that are mostly about a case, and their number."""
    about = [group for group in map(set, groups) if 2 * len(group & case.addresses) > len(group)]
    return len(case.addresses & set().union(*about)) / len(case.addresses), len(about)


def case_figures(found: Run, cases: dict[str, Case]) -> str:
    results = {name: named((p.members for p in found.pages), case) for name, case in cases.items()}
    others = len(found.pages) - sum(pages for _, pages in results.values())
    each = (f"{name} {share:.0%} in {pages}" for name, (share, pages) in results.items())
    return f"{', '.join(each)}; {others} other pages"


def strong_components(events: EventBatch) -> list[set[str]]:
    """What an engineer would try first for rings: those of three addresses or more."""
    graph = nx.DiGraph(zip(events.source.to_pylist(), events.target.to_pylist(), strict=True))
    return [part for part in nx.strongly_connected_components(graph) if len(part) >= 3]


def real_cases(settings: list[str], scale: float) -> Iterator[Row]:
    events, cases = planted()
    parts = strong_components(events)
    peer = ", ".join(f"{name} {named(parts, case)[0]:.0%}" for name, case in cases.items())
    work = "addresses of each case named, in how many pages"
    yield Row(work, case_figures(run(events, settings), cases), f"strong components: {peer}", "")


def robustness(settings: list[str], scale: float) -> Iterator[Row]:
    for title, arguments in {
        "all amounts times 1,000": {"scale": 1000.0},
        "all amounts times 0.001": {"scale": 0.001},
        "planted on day 0": {"start_days": 0.0},
        "planted on day 45": {"start_days": 45.0},
        "the traffic's amounts times 10": {"traffic_scale": 10.0},
        "the traffic's amounts times 0.1": {"traffic_scale": 0.1},
    }.items():
        events, cases = planted(CASES, **arguments)
        yield Row(title, case_figures(run(events, settings), cases), "", "")


def deposits(settings: list[str], scale: float) -> Iterator[Row]:
    events, cases = planted()
    for which, shared in (("of a single case", False), ("of any case", True)):
        figures = case_figures(run(wired(events, cases, shared), settings), cases)
        yield Row(f"each cash-out {which} pays one of the busiest addresses", figures, "", "")


def wired(events: EventBatch, cases: dict[str, Case], shared: bool) -> EventBatch:
    """Each cash-out sends what it gets on to one of the traffic's ten busiest, an hour later.

    Without `shared`, those that are in several cases do not.
    """
    in_cases = Counter(name for case in cases.values() for name in case.addresses)
    every = frozenset().union(*(case.cashouts for case in cases.values()))
    cashouts = {name for name in every if shared or in_cases[name] == 1}
    payees = events.target.to_pylist()
    busiest = [name for name, _ in Counter(n for n in payees if n not in in_cases).most_common(10)]
    rows = [row for row, name in enumerate(payees) if name in cashouts]
    exchanges = (busiest[crc32(payees[row].encode()) % 10] for row in rows)
    deposits = EventBatch.of_edges(
        (payees[row] for row in rows), exchanges, events.weight[rows], events.time[rows] + 3600
    )
    return in_order(events, deposits)


def in_order(*parts: EventBatch) -> EventBatch:
    events = EventBatch.concat(list(parts))
    return events.take(np.argsort(events.time, kind="stable"))


@cache
def amlworld_attempts() -> tuple[EventBatch, list[set[str]], set[str]]:
    """The log in dollars, its connected attempts of five accounts or more, and every launderer."""
    rates = str(FOLDER / "amlworld_rates.csv")
    events = read_events(FOLDER / "amlworld_transactions.csv.gz", rates=rates)
    attempts = defaultdict(set)
    with (FOLDER / "amlworld_attempts.csv").open() as file:
        for row in csv.DictReader(file):
            attempts[row["attempt"], row["pattern"]].add(row["account"])
    connected = [
        accounts
        for (_, pattern), accounts in attempts.items()
        if len(accounts) >= 5 and pattern not in ("stack", "bipartite")
    ]
    return EventBatch.concat(list(events)), connected, set().union(*attempts.values())


def amlworld_figures(groups: Iterable[Iterable[str]]) -> str:
    (_, attempts, launderers), groups = amlworld_attempts(), list(map(set, groups))
    found = sum(any(2 * len(each & group) >= len(each) for group in groups) for each in attempts)
    right = sum(2 * len(group & launderers) > len(group) for group in groups)
    return f"{found} of {len(attempts)} attempts; {right} of {len(groups)} groups are launderers"


def amlworld(settings: list[str], scale: float) -> Iterator[Row]:
    events = amlworld_attempts()[0]
    ours = amlworld_figures(community.members for community in run(events, settings).communities)
    yield Row(
        "AMLworld", ours, f"strong components: {amlworld_figures(strong_components(events))}", ""
    )


def quiet(settings: list[str], scale: float) -> Iterator[Row]:
    for title, events in (
        ("the mainnet file", read(MAINNET)),
        ("the token traffic", planted(())[0]),
        ("AMLSim, with a step as an hour", amlsim()),
    ):
        found = run(events, settings)
        notes = len(found.alerts) - len(found.pages)
        yield Row(f"{title} alone", f"{len(found.pages)} pages, {notes:,} information", "", "")


def dense(settings: list[str], scale: float) -> Iterator[Row]:
    """Random payments among 250 addresses, one a second, in which cycles abound by chance."""
    runs, sizes = [], [round(scale * size) for size in (1000, 25_000, 100_000)]
    for size in sizes:  # the first is only to load the kernels
        random = np.random.default_rng(0)
        payers = random.integers(250, size=size)
        payees = (payers + random.integers(1, 250, size)) % 250
        names = ([f"a{number}" for number in column] for column in (payers, payees))
        events = EventBatch.of_edges(*names, random.lognormal(5, 1, size), np.arange(size))
        runs.append(run(events, settings))
    small, large = (f"{r.seconds:.1f} s, {len(r.pages)} pages" for r in runs[1:])
    ratio = f"{runs[2].seconds / runs[1].seconds:.1f}x the time"
    yield Row(
        f"{sizes[2]:,} random payments among 250 addresses", large, f"a quarter: {small}", ratio
    )


PARTS = {
    "cases": real_cases,
    "robustness": robustness,
    "deposits": deposits,
    "amlworld": amlworld,
    "quiet": quiet,
    "dense": dense,
}


def main(parts: Mapping[str, Callable[[list[str], float], Iterable[Row]]]) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--scale", type=float, default=1.0, help="shrinks the dense core")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    given = parser.parse_args()
    for name in given.parts or parts:
        for row in parts[name](given.set, given.scale):
            print(row, flush=True)


if __name__ == "__main__":
    main(PARTS)
