"""Absorption clustering against known groups, and against the paper's steps written with sets."""

import csv
import itertools

import networkx as nx
import numpy as np
import pytest
from scipy.cluster.hierarchy import cut_tree, ward

import streamd
from connectors.errors import InputError
from streamd.centrality.options import Options
from streamd.centrality.settings import AbsorptionSettings, MarkovSettings
from streamd.clustering.absorption import clusters as absorption
from streamd.clustering.absorption import joining
from streamd.clustering.absorption.clusters import absorption_clusters
from streamd.clustering.absorption.raw_clusters import raw_clusters
from streamd.compute.sparse import Rows
from tests.support import markov as oracle
from tests.support.environment import data_file
from tests.support.networks import groups

DEFAULT = MarkovSettings()


def pairs(labels):
    return {
        (u, v) for u, v in itertools.combinations(range(len(labels)), 2) if labels[u] == labels[v]
    }


def f_score(labels, truth):
    return 2 * len(pairs(labels) & pairs(truth)) / (len(pairs(labels)) + len(pairs(truth)))


def as_sets(labels):
    return groups(dict(enumerate(labels.tolist())))


def cluster_public(name, **settings):
    snapshot = oracle.public_snapshot(f"benchmarks/{name}.edges.csv")
    truth = dict(csv.reader(data_file(f"benchmarks/{name}.labels.csv").read_text().splitlines()))
    settings = AbsorptionSettings(**settings)
    clusters = absorption_clusters(snapshot, settings, DEFAULT, Options(direction="undirected"))
    return clusters, [truth[node] for node in snapshot.names.to_pylist()]


def highest_of_three(row):
    """By SciPy's Ward linkage, likeliest first."""
    if len(row) < 2 or not row.any():
        return []
    count = min(3, len(np.unique(row)))
    split = cut_tree(ward(row[:, None]), count)[:, 0] if count < len(row) else np.arange(len(row))
    return sorted(np.flatnonzero(split == split[row.argmax()]), key=lambda node: -row[node])


def by_the_book(rows, entropy, top, adjacent=None):
    queries = sorted(range(len(rows)), key=lambda node: round(entropy[node], 9))
    high, clusters = set(queries[len(queries) - int(top * len(queries)) :]), []
    for query in queries:
        if any(query in cluster for cluster in clusters):
            continue
        row = np.where((np.arange(len(rows)) == query) | (rows[query] < 1e-14), 0, rows[query])
        raw = [node for node in highest_of_three(row) if adjacent is None or adjacent[query, node]]
        all_high, dropped = high.issuperset(raw), set()
        if query in high or all_high:
            met = [cluster for node in raw for cluster in clusters if node in cluster]
            kept = max(met, key=met.count, default=None)
            dropped = {node for cluster in met if cluster is not kept for node in cluster}
        if not all_high:
            dropped |= set([node for node in raw if node in high][1:])
        joined = {query, *raw} - dropped
        touched = [cluster for cluster in clusters if cluster & joined]
        clusters = [c for c in clusters if c not in touched] + [joined.union(*touched)]
    return clusters


def a_round_by_the_book(clusters, rows, entropy, weights, settings):
    clusters = [sorted(cluster) for cluster in clusters]
    reduce = {
        "least": lambda block: (
            block[block > 1e-14].min(initial=np.inf) if block.max() > 1e-14 else 0
        ),
        "mean": np.mean,
        "greatest": np.max,
    }[settings.linkage]
    linked = np.array([[reduce(rows[np.ix_(a, b)]) for b in clusters] for a in clusters])
    edges = weights + weights.T
    adjacent = np.array([[edges[np.ix_(a, b)].any() for b in clusters] for a in clusters])
    entropy = [entropy[cluster].mean() for cluster in clusters]
    joined = by_the_book(linked, entropy, settings.top, adjacent)
    return [{node for part in parts for node in clusters[part]} for parts in joined]


@pytest.mark.parametrize(
    ("name", "settings", "least"),
    [
        ("karate", {"top": 0.3, "rounds": 1}, 0.88),
        ("dolphins", {"top": 0.7, "rounds": 2}, 0.85),
        ("football", {"top": 0.8}, 0.47),
    ],
)
def test_known_groups_are_found_as_well_as_in_the_paper(name, settings, least):
    clusters, truth = cluster_public(name, **settings)
    assert f_score(clusters.labels, truth) >= least


@pytest.mark.parametrize("nodes", [300, 1000])
def test_the_defaults_find_lfr_communities_as_well_as_the_paper(nodes):
    scores = []
    for seed in (10, 11, 12):  # not those of the benchmark
        sizes = {"min_community": 20, "max_community": 100, "max_degree": 50}
        graph = nx.LFR_benchmark_graph(nodes, 3, 1.5, 0.1, average_degree=5, seed=seed, **sizes)
        found = streamd.absorption_clusters(graph)
        truth = [min(members) for _, members in graph.nodes(data="community")]
        scores.append(f_score([found[node] for node in graph], truth))
    assert np.mean(scores) >= 0.9


@pytest.mark.parametrize("name", ["karate", "dolphins", "football", "polbooks"])
def test_the_defaults_do_better_than_the_papers_first_pass(name):
    (joined, truth), (first, _) = cluster_public(name), cluster_public(name, top=0.3)
    assert f_score(joined.labels, truth) > f_score(first.labels, truth) + 0.1


@pytest.mark.parametrize("both_ways", [nx.Graph, nx.DiGraph])
def test_joining_keeps_small_groups_apart_in_a_large_graph(both_ways):
    """Modularity alone would pair them off: its resolution limit."""
    found = streamd.absorption_clusters(both_ways(nx.ring_of_cliques(60, 5)))
    assert groups(found) == {frozenset(range(start, start + 5)) for start in range(0, 300, 5)}


def test_joining_leaves_directed_payments_alone_and_says_when_a_graph_is_too_large(monkeypatch):
    snapshot = oracle.numbered(*oracle.payments(600, 1800), 600)
    default, first = (
        absorption_clusters(snapshot, AbsorptionSettings(top), DEFAULT, Options())
        for top in (None, 0.3)
    )
    assert (default.labels == first.labels).all()
    monkeypatch.setattr(joining, "MOST_EDGES", 100)
    (default, _), (first, _) = cluster_public("karate"), cluster_public("karate", top=0.3)
    assert (default.labels == first.labels).all()
    assert default.notes[0].startswith("34 nodes lie in components too large")


def test_joining_goes_through_relays_and_leaves_them_in_no_cluster():
    graph = nx.barbell_graph(10, 1)
    snapshot = oracle.snapshot_of(nx.to_numpy_array(graph, range(21)), relays=[10])
    found = absorption_clusters(
        snapshot, AbsorptionSettings(), DEFAULT, Options(direction="undirected")
    )
    assert found.labels[10] == -1
    assert as_sets(found.labels) >= {frozenset(range(10)), frozenset(range(11, 21))}


def test_clustering_the_largest_again_splits_only_them_and_finds_more_conferences():
    once, truth = cluster_public("football", top=0.8)
    twice, _ = cluster_public("football", top=0.8, split_largest=3)
    assert pairs(twice.labels) < pairs(once.labels)
    assert as_sets(once.labels) - as_sets(twice.labels) == {
        frozenset(np.flatnonzero(once.labels == cluster).tolist()) for cluster in range(3)
    }
    assert f_score(twice.labels, truth) > f_score(once.labels, truth) + 0.1


def test_the_diagnostic_warns_of_football_and_not_of_karate():
    assert "too coarse" in cluster_public("football")[0].notes[0]
    assert cluster_public("karate")[0].notes == ()


@pytest.mark.parametrize("split_largest", [0, 1])
def test_the_hierarchy_is_nested_and_ends_when_nothing_joins(split_largest):
    clusters, _ = cluster_public("dolphins", top=0.7, rounds=50, split_largest=split_largest)
    levels = [*clusters.levels, clusters.labels]
    assert 3 <= len(levels) < 10
    assert all(pairs(fine) <= pairs(coarse) for fine, coarse in itertools.pairwise(levels))
    assert all((np.diff(np.bincount(level)) <= 0).all() for level in levels)


def test_ward_on_a_line_matches_scipy():
    rng = np.random.default_rng(0)
    for _ in range(200):
        size, zeros = rng.integers(1, 60), rng.integers(1, 40)
        values = rng.choice(rng.lognormal(0, 2, size), size)
        row = Rows(np.array([0, size]), np.arange(size, dtype=np.int32), values.copy())
        expected = highest_of_three(np.append(values, np.zeros(zeros)))
        assert set(raw_clusters(row, size + zeros).indices) == set(expected)


@pytest.mark.parametrize("direction", ["directed", "reversed", "undirected"])
@pytest.mark.parametrize("linkage", ["least", "mean", "greatest"])
def test_awkward_graphs_are_clustered_by_the_book(direction, linkage):
    walk = MarkovSettings(weighting="amount")
    for seed, top in itertools.product(range(5), (0, 0.3, 0.75)):
        weights = oracle.awkward_weights(seed, size=32, density=0.2)
        seen = oracle.viewed(weights, direction)
        rows = oracle.end_probabilities(seen, walk)
        entropy, settings = oracle.entropies(rows), AbsorptionSettings(top, 1, linkage)
        found = absorption_clusters(
            oracle.snapshot_of(weights), settings, walk, Options(direction=direction)
        )
        first = by_the_book(rows, entropy, top)
        assert as_sets((*found.levels, found.labels)[0]) == set(map(frozenset, first))
        second = a_round_by_the_book(first, rows, entropy, seen, settings)
        assert as_sets(found.labels) == set(map(frozenset, second))


def test_relays_join_their_payers_and_payees_but_are_in_no_cluster():
    weights = np.zeros((7, 7))
    weights[0, 1] = weights[1, 0] = weights[3, 4] = weights[4, 3] = weights[5, 6] = 10
    weights[1, 2] = weights[2, 3] = 1
    snapshot, walk = oracle.snapshot_of(weights, relays=[2]), MarkovSettings(weighting="amount")
    found = absorption_clusters(snapshot, AbsorptionSettings(top=0, rounds=1), walk, Options())
    assert found.levels == () or found.levels[0][0] != found.levels[0][3]
    assert found.labels.tolist() == [0, 0, -1, 0, 0, 1, 1]
    again = absorption_clusters(
        snapshot, AbsorptionSettings(0, 1, split_largest=2), walk, Options()
    )
    assert (again.labels < 0).tolist() == snapshot.relay.tolist()


def test_pushed_rows_give_nearly_the_clusters_of_whole_rows(monkeypatch):
    snapshot = oracle.numbered(*oracle.payments(600, 900), 600)
    whole = absorption_clusters(snapshot, AbsorptionSettings(), DEFAULT, Options())
    monkeypatch.setattr(absorption, "WHOLE_ROWS", 0)
    pushed = absorption_clusters(snapshot, AbsorptionSettings(), DEFAULT, Options())
    assert f_score(pushed.labels, whole.labels) > 0.9
    assert "within 512 edges" in pushed.notes[0]


def test_a_large_graph_gives_the_same_clusters_on_any_number_of_threads():
    snapshot = oracle.numbered(*oracle.payments(30_000, 40_000), 30_000)
    settings, walk = AbsorptionSettings(rounds=1), MarkovSettings(samples=64)
    one, two = (
        absorption_clusters(snapshot, settings, walk, Options(threads=n)).labels for n in (1, 2)
    )
    assert (one == two).all()
    with pytest.raises(InputError, match="leave out --exact"):
        absorption_clusters(snapshot, settings, walk, Options(exact=True))


@pytest.mark.parametrize("size", [0, 1, 3])
def test_nodes_without_edges_stay_alone(size):
    settings = AbsorptionSettings(rounds=2, split_largest=2)
    found = absorption_clusters(
        oracle.snapshot_of(np.zeros((size, size))), settings, DEFAULT, Options()
    )
    assert sorted(found.labels) == list(range(size))
