"""The papers' methods on two raw crawls and three planted cases, each beside a plain rule.

The truth is a haircut that knows nothing of streamd. A crawl shows only a few dealings of the
addresses that were not crawled, so only the crawled ones are ranked against each other.
"""

from __future__ import annotations

import csv
import tempfile
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import networkx as nx
import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks.haircut import haircut
from benchmarks.harness import Row, main
from benchmarks.laundering import planted
from benchmarks.planting import read
from benchmarks.thefts import FOLDER, THIEVES, stolen_payments
from connectors.events import EventBatch
from streamd.compute.kernels import Array
from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.graph.services import likely_service_nodes
from streamd.graph.window import Graph
from streamd.recompute.recomputer import Recomputer
from streamd.state.history import History
from streamd.web.evidence import case_subgraph
from streamd.web.structure import KEY_ADDRESSES, CaseGraph, key_scores, part_labels
from streamd.web.subgraph import Subgraph

_LEAST_ETHER = 10.0  # that a go-between passes on
_LEAST_SHARE = 1e-3  # of what an address passes on, for a payment to count towards its reach
_NO_RECOMPUTE = {"recompute.centralities": [], "recompute.clusterings": []}


def measure(scale: float = 1.0) -> Iterator[Row]:
    for name, thief in THIEVES.items():
        events, passed = read(FOLDER / f"{name}.csv.gz"), Counter[str]()
        for payer, _, part, _ in stolen_payments(name, events):
            passed[payer] += part
        with (FOLDER / f"{name}.crawled.csv").open() as file:
            crawled = {row["address"] for row in csv.DictReader(file)}
        launderers = {it for it in passed if passed[it] >= _LEAST_ETHER}
        yield _ranking_row(name, _window_scores(events), launderers, crawled - launderers)
        yield from _case_rows(events, {name: [thief]}, crawled)
    events, cases = planted()
    scores, payers = _window_scores(events), set(events.source.to_pylist())
    others = payers.difference(*(case.addresses for case in cases.values()))
    for name, case in cases.items():
        yield _ranking_row(name, scores, case.addresses & payers, others)
    yield from _case_rows(events, {name: case.sources for name, case in cases.items()}, payers)


def _window_scores(events: EventBatch) -> dict[str, dict[str, float]]:
    """By method and address, on the whole log with nothing watched or tagged."""
    graph, found = Graph(np.inf), {}
    graph.apply(events)
    for ends in (True, False):
        settings = {"recompute.end_at_likely_services": ends, "recompute.clusterings": []}
        config = load_config(overrides={**settings, "recompute.centralities": ["markov"]})
        analysis = Recomputer(config.recompute, config.methods, live=True).begin(graph)()
        found["markov" if ends else "through"] = dict(analysis.top("markov", len(analysis)))
    snapshot = graph.snapshot()
    found["degree"] = dict(zip(snapshot.names.to_pylist(), np.diff(snapshot.indptr), strict=True))
    services = dict.fromkeys(graph.names(likely_service_nodes(graph)), 0)
    return found | {"degree without services": found["degree"] | services}


def _ranking_row(
    name: str, scores: Mapping[str, Mapping[str, float]], bad: set[str], others: set[str]
) -> Row:
    def area(method: str) -> str:
        """The chance that a launderer outranks another address; ties count half."""
        high, low = ([scores[method].get(it, 0) for it in group] for group in (bad, others))
        return f"{mannwhitneyu(high, low).statistic / (len(bad) * len(others)):.2f}"

    return Row(
        f"{name}: AUC of {len(bad):,} launderers against {len(others):,} others",
        f"Markov {area('markov')}; going on through services {area('through')}",
        f"out-degree {area('degree')}; with services last {area('degree without services')}",
        "",
    )


def _case_rows(
    events: EventBatch, sources: Mapping[str, Sequence[str]], ranked: Collection[str]
) -> Iterator[Row]:
    """The case that streamd makes of each theft when its sources are watched."""
    watched = [it for each in sources.values() for it in each]
    settings = {"window": "all", "watch.addresses": watched, **_NO_RECOMPUTE}
    engine = Engine(load_config(overrides=settings))
    with tempfile.TemporaryDirectory() as folder, closing(History(Path(folder, "h"))) as history:
        history.record(engine.ingest(events))
        history.record(engine.finish())
        services = set(engine.graph.names(likely_service_nodes(engine.graph)))
        cases = [it for it in history.each_case() if it.status != "merged"]
        for name, own in sources.items():
            case = max(
                (it for it in cases if {*own} & {*it.watched}), key=lambda it: len(it.members)
            )
            yield from _judged(name, case_subgraph(history, case), set(own), services, ranked)


def _judged(
    name: str, case: Subgraph, sources: set[str], services: set[str], ranked: Collection[str]
) -> Iterator[Row]:
    graph = CaseGraph.of(case, services)
    number = {it: at for at, it in enumerate(graph.names)}
    kept = [it for it in case.transfers if it.source != it.target and it.weight > 0]
    rows = [(it.source, it.target, it.weight, it.time) for it in kept if it.target in number]
    parts = haircut(rows, sources, services)
    stolen = [(number[a], number[b], it) for (a, b, *_), it in zip(rows, parts, strict=True) if it]
    is_ranked = np.array([it in ranked for it in graph.names]) & ~graph.snapshot.service
    yield _key_row(name, graph, stolen, np.flatnonzero(is_ranked))
    yield _part_row(name, graph, stolen, {number[it] for it in sources if it in number})


def _key_row(
    name: str, graph: CaseGraph, stolen: list[tuple[int, int, float]], nodes: Array
) -> Row:
    size, reached = len(graph.names), defaultdict[int, set[int]](set)
    passed = np.bincount([it[0] for it in stolen], [it[2] for it in stolen], size)
    for payer, payee, part in reversed(stolen):
        if part >= _LEAST_SHARE * passed[payer]:
            reached[payer] |= {payee} | reached[payee]
    truths = passed, np.array([len(reached[node]) for node in range(size)])

    def shares(scores: Array) -> str:
        """The stolen money that its ten pass on, and the addresses that they reach, of the best."""
        top = nodes[np.argsort(-scores[nodes], kind="stable")[:KEY_ADDRESSES]]
        best = (np.sort(truth[nodes])[-KEY_ADDRESSES:].sum() for truth in truths)
        return ", ".join(
            f"{it[top].sum() / most:.0%}" for it, most in zip(truths, best, strict=True)
        )

    degree = np.diff(graph.snapshot.indptr)
    return Row(
        f"{name}: money and reach of ten key addresses among {len(nodes):,}",
        shares(key_scores(graph)[1]),
        f"out-degree {shares(degree)}; amount handled {shares(graph.handled)}",
        "",
    )


def _part_row(
    name: str, graph: CaseGraph, stolen: list[tuple[int, int, float]], sources: set[int]
) -> Row:
    """A branch is a payee of a source, with those who got most of their stolen money through it."""
    through, snapshot = defaultdict[int, Counter[int]](Counter), graph.snapshot
    for payer, payee, part in stolen:
        if payer in sources or through[payer]:
            through[payee][payee if payer in sources else through[payer].most_common(1)[0][0]] += (
                part
            )
    inner = np.flatnonzero(~graph.is_source & ~snapshot.service).tolist()
    branch = {node: through[node].most_common(1)[0][0] for node in inner if through[node]}
    whole = nx.Graph(zip(snapshot.sources().tolist(), snapshot.indices.tolist(), strict=True))
    links = nx.Graph(whole.subgraph(inner))

    def figures(groups: Collection[Collection[int]]) -> str:
        """The F-score over pairs of addresses against the branches, and the modularity."""
        label = {node: at for at, group in enumerate(groups) for node in group}
        found, true, both = (
            sum(size * (size - 1) for size in Counter(map(key, branch)).values())
            for key in (label.get, branch.get, lambda node: (label[node], branch[node]))
        )
        return f"{2 * both / (found + true):.2f}, {nx.community.modularity(links, groups):.2f}"

    labels = part_labels(graph)[0]
    ours = nx.utils.groups({node: labels[node] for node in inner}).values()
    spread = [*nx.community.asyn_lpa_communities(links, seed=0)]
    components = [*nx.connected_components(links)]
    return Row(
        f"{name}: F-score against {len({*branch.values()})} branches, and modularity, of its parts",
        figures([*ours]),
        f"label propagation {figures(spread)}; components {figures(components)}",
        "",
    )


if __name__ == "__main__":
    main(measure)
