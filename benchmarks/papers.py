"""Our figures beside those that the papers print."""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping

import networkx as nx
import numpy as np

import streamd
from benchmarks.harness import DATA, Row, main

KARATE_MARKOV = {34: 4.82504, 1: 4.82, 33: 4.72539, 29: 4.34324, 5: 3.90675, 12: 3.26763}
KARATE_PATHS = {34: 4.83993, 1: 4.83041, 33: 4.76892, 29: 4.50092, 5: 4.07244, 12: 3.39469}
# Table 2 with and without cores, then Table 4 seeded by clique centrality and by degree.
CDCE_VARIANTS = {
    "": {},
    ", no cores": {"cores": False},
    ", clique seeds": {"seeds": "clique"},
    ", degree seeds": {"seeds": "degree"},
}
CDCE = {
    "karate": (0.372, 0.372, 0.371, 0.37),
    "dolphins": (0.527, 0.49, 0.52, 0.5),
    "polbooks": (0.52, 0.457, 0.52, 0.52),
    "jazz": (0.44, 0.021, 0.439, 0.439),
    "polblogs": (0.43, 0.426, 0.426, 0.425),
    "football": (0.577, 0.57, 0.577, 0.553),
    "power": (0.767, 0.75),
    "pgp": (0.84, 0.81),
}


def measure(scale: float = 1.0) -> Iterator[Row]:
    """Below full scale, the exact paths of karate are left out."""
    yield from _markov()
    yield from _absorption()
    yield from _flows(exact=scale >= 1)
    yield from _density()
    yield from _degree_limits()
    yield from _resolutions()


def signed_blogs(blogs: nx.Graph, party: Mapping[int, str]) -> nx.Graph:
    """Section 5.1 of the twisted sampling paper: 4,000 random enmities across the parties."""
    rng, graph = random.Random(0), nx.Graph()
    left, right = (sorted(side) for _, side in sorted(nx.utils.groups(party).items()))
    graph.add_edges_from(((rng.choice(left), rng.choice(right)) for _ in range(4000)), weight=-1)
    graph.add_edges_from(blogs.edges, weight=1)
    return nx.Graph(graph.subgraph(node for node, degree in graph.degree if degree >= 7))


def _graph(name: str) -> nx.Graph:
    lines = (DATA / "benchmarks" / f"{name}.edges.csv").read_text().split()[1:]
    return nx.parse_edgelist(lines, delimiter=",", nodetype=int)


def _labels(name: str) -> dict[int, str]:
    lines = (DATA / "benchmarks" / f"{name}.labels.csv").read_text().split()[1:]
    return {int(node): label for node, label in (line.split(",") for line in lines)}


def _beside(work: str, ours: float, theirs: float, digits: int, source: str = "paper") -> Row:
    difference = round(ours - theirs, digits) + 0.0
    return Row(work, f"{ours:.{digits}f}", f"{source} {theirs:g}", f"{difference:+.{digits}f}")


def _markov() -> Iterator[Row]:
    scores = streamd.markov_centrality(_graph("karate"))
    for node, bits in KARATE_MARKOV.items():
        yield _beside(f"Markov, karate node {node}", scores[node], bits, 5)
    graph = streamd.read_graph(DATA / "papers" / "bitcoin_178_adjacency.csv")
    figures = streamd.markov_centrality(graph, direction="undirected").figures
    for name, printed in {"min": -0.27962, "median": 0.0056, "max": 0.4035}.items():
        work = f"centralization sequence of the 178-node graph, {name}"
        yield _beside(work, figures[f"sequence_{name}"], printed, 5)


def _absorption() -> Iterator[Row]:
    for name, settings, theirs, source in (
        ("karate", {}, 0.884, "authors' code, tuned,"),
        ("dolphins", {}, 0.859, "authors' code, tuned,"),
        ("football", {}, 0.518, "authors' code, tuned,"),
        ("karate", {"top": 0.3}, 0.884, "authors' code, tuned,"),
        ("dolphins", {"top": 0.3}, 0.859, "authors' code, tuned,"),
        ("football", {"top": 0.3}, 0.518, "authors' code, tuned,"),
        ("karate", {"top": 0.3, "rounds": 1}, 0.884, "authors' code"),
        ("dolphins", {"top": 0.7, "rounds": 2}, 0.859, "authors' code"),
        ("football", {"top": 0.8}, 0.518, "authors' code"),
        ("football", {"top": 0.8, "split_largest": 3}, 0.811, "paper"),
    ):
        found = streamd.absorption_clusters(_graph(name), **settings)
        work = f"absorption F-score, {name}, {settings}"
        yield _beside(work, _pair_f_score(found, _labels(name)), theirs, 3, source)
    for nodes in (300, 1000):
        graphs = [_lfr(nodes, seed) for seed in range(5)]
        for settings in ({}, {"top": 0.3}, {"top": 0.8, "stop_probability": 0.02}):
            scores = [
                _pair_f_score(streamd.absorption_clusters(graph, **settings), truth)
                for graph, truth in graphs
            ]
            work = f"absorption F-score, mean of five LFR graphs of {nodes:,} nodes, {settings}"
            yield _beside(work, float(np.mean(scores)), 0.9, 3, "paper at least")


def _lfr(nodes: int, seed: int) -> tuple[nx.Graph, dict[int, int]]:
    graph = nx.LFR_benchmark_graph(
        nodes,
        3,
        1.5,
        mu=0.1,
        average_degree=5,
        max_degree=50,
        min_community=20,
        max_community=100,
        seed=seed,
    )
    return graph, {node: min(members) for node, members in graph.nodes(data="community")}


def _pair_f_score(found: Mapping[int, Hashable], truth: Mapping[int, Hashable]) -> float:
    def pairs(labels: Iterable[Hashable]) -> int:
        return sum(size * (size - 1) for size in Counter(labels).values())

    both = pairs((found[node], label) for node, label in truth.items())
    return 2 * both / (pairs(found.values()) + pairs(truth.values()))


def _flows(exact: bool) -> Iterator[Row]:
    example = nx.DiGraph()
    example.add_weighted_edges_from([(1, 2, 4), (1, 3, 5), (1, 4, 9), (3, 5, 2.5), (4, 5, 4.5)])
    yield _beside("path, figure 1, node 1", streamd.path_centrality(example)[1], 2.25, 4)
    for node, bits in {1: 1.9076, 3: 1}.items():
        yield _beside(
            f"flow, example 2, node {node}", streamd.flow_centrality(example)[node], bits, 4
        )
    for is_exact in (False, True)[: 1 + exact]:
        scores = streamd.path_centrality(_graph("karate"), exact=is_exact)
        for node, bits in KARATE_PATHS.items():
            work = f"path, karate node {node}, {'exact' if is_exact else 'pruned'}"
            yield _beside(work, scores[node], bits, 5)


def _density() -> Iterator[Row]:
    scores = streamd.density_centrality(_graph("karate"))
    for node, printed in {1: 1.10, 34: 1.08, 33: 0.95}.items():
        yield _beside(f"density, karate node {node}", scores[node], printed, 4)
    for name, printed in CDCE.items():
        graph = _graph(name)
        for (variant, settings), theirs in zip(CDCE_VARIANTS.items(), printed, strict=False):
            best, plain = (
                streamd.cdce_clusters(graph, votes=votes, **settings).figures["modularity"]
                for votes in ("best", "strength")
            )
            row = _beside(f"CDCE modularity, {name}{variant}", best, theirs, 3)
            yield row._replace(streamd=f"{best:.3f} ({plain:.3f} by strength alone)")


def _degree_limits() -> Iterator[Row]:
    graph = signed_blogs(_graph("polblogs"), _labels("polblogs"))
    signs = Counter(weight for _, _, weight in graph.edges(data="weight"))
    size = f"{len(graph):,} nodes, {signs[1]:,} positive and {signs[-1]:,} negative edges"
    yield Row("signed blogs", size, "paper 863, 15,225 and 1,425", "")
    neutral = (signs[1] - signs[-1]) / signs.total()
    limits = {"negative": (-0.999, {-1}), "total": (neutral, {-1, 1}), "positive": (0.999, {1})}
    for name, (mean, counted) in limits.items():
        degree = {u: sum(edge["weight"] in counted for edge in graph[u].values()) for u in graph}
        scores = streamd.influence_centrality(graph, sampler="edge", target=mean)
        work = f"influence at mean sign {mean:.3f}: share of its top 100 in that of {name} degree"
        yield _beside(work, _share_in_top(list(scores)[:100], degree), 1, 2, "in the limit")


def _share_in_top(nodes: Iterable[Hashable], degree: Mapping[Hashable, int]) -> float:
    hundredth = sorted(degree.values())[-100]
    return sum(degree[node] >= hundredth for node in nodes) / 100


def _resolutions() -> Iterator[Row]:
    """The paper's 1,250 points are not published: these are five clouds, at three spacings."""
    centres = np.array([[0, 0], [4, 0], [30, 0], [30, 14], [0, 60]])
    points = np.repeat(centres, 250, axis=0) + np.random.default_rng(0).normal(0, 0.4, (1250, 2))
    for theta, theirs in {-0.5: 5, -0.01: 4, -0.0001: 3}.items():
        found = max(streamd.distance_clusters(points=points, theta=theta).values())
        yield Row(
            f"clusters of five clouds at theta {theta}",
            str(found),
            f"paper {theirs}, on its own points",
            "",
        )


if __name__ == "__main__":
    main(measure)
