"""Markov entropic centrality against the paper's figures and against dense matrices."""

import dataclasses
import math

import numpy as np
import pytest

from connectors.errors import InputError
from streamd.centrality.markov.centrality import centralization_sequence, markov_centrality
from streamd.centrality.options import Options
from streamd.centrality.settings import MarkovSettings
from tests.support import markov as oracle
from tests.support.environment import data_file

DEFAULT = MarkovSettings()
VARIANTS = [
    DEFAULT,
    MarkovSettings(steps=1),
    MarkovSettings(steps=4, stop_probability=0.2, weighting="amount"),
    MarkovSettings(stop_probability=0.001),
    MarkovSettings(stop_probability=1),
    MarkovSettings(weighting="amount"),
    MarkovSettings(weighting="amount", unit=1, beta=0.5, node_weight="ratio", gamma=2),
    MarkovSettings(node_weight="log_ratio"),
    MarkovSettings(steps=3, node_weight="ratio"),
]


def by_name(snapshot, scores):
    return dict(zip(snapshot.names.to_pylist(), scores.values, strict=True))


@pytest.mark.parametrize(
    ("stop", "printed", "digits"),
    [
        (0, {34: 4.82504, 1: 4.82000, 33: 4.72539, 29: 4.34324, 5: 3.90675, 12: 3.26763}, 5),
        (0.001, {1: 4.8232}, 4),
        (0.2, {1: 4.1319}, 4),
        (0.5, {34: 2.9476}, 4),
    ],
)
def test_karate_scores_are_the_papers(stop, printed, digits):
    karate = oracle.public_snapshot("benchmarks/karate.edges.csv")
    settings = MarkovSettings(stop_probability=stop)
    scores = by_name(karate, markov_centrality(karate, settings, Options(direction="undirected")))
    assert {node: round(scores[str(node)], digits) for node in printed} == printed


def test_the_178_node_graph_has_the_papers_scores_and_centralization_sequence():
    path = data_file("papers/bitcoin_178_adjacency.csv")
    weights = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:]
    scores = markov_centrality(
        oracle.snapshot_of(weights), DEFAULT, Options(direction="undirected")
    )
    figures = [scores.figures[f"sequence_{name}"] for name in ("min", "median", "max")]
    assert figures == pytest.approx([-0.27962, 0.00560, 0.40350], abs=1e-5)
    assert np.median(centralization_sequence(scores.values)) == pytest.approx(0.00560, abs=1e-5)
    for printed in (5.08297, 1.73539):
        assert np.abs(scores.values - printed).min() < 1e-5


@pytest.mark.parametrize("direction", ["directed", "reversed", "undirected"])
@pytest.mark.parametrize("settings", VARIANTS)
def test_awkward_graphs_match_the_dense_matrix(settings, direction):
    for seed in range(12):
        weights = oracle.awkward_weights(seed, density=0.1 + 0.04 * seed)
        scores = markov_centrality(
            oracle.snapshot_of(weights), settings, Options(direction=direction)
        )
        seen = oracle.viewed(weights, direction)
        rows = oracle.end_probabilities(seen, settings)
        expected = oracle.entropies(rows, oracle.node_weights(seen, settings))
        assert scores.values == pytest.approx(expected, rel=1e-7, abs=1e-8)
        assert scores.columns["largest"] == pytest.approx(rows.max(axis=1), abs=1e-8)


@pytest.mark.parametrize("settings", VARIANTS[:4] + VARIANTS[5:7])
@pytest.mark.parametrize(("size", "density"), [(500, 0.008), (900, 0.009), (400, 0.3)])
def test_components_that_are_eliminated_swept_or_factorised_match_it(settings, size, density):
    weights = oracle.awkward_weights(size, size, density)
    scores = markov_centrality(oracle.snapshot_of(weights), settings, Options(exact=True))
    seen = oracle.viewed(weights, "directed")
    rows = oracle.end_probabilities(seen, settings)
    expected = oracle.entropies(rows, oracle.node_weights(seen, settings))
    assert scores.values == pytest.approx(expected, rel=1e-7, abs=1e-7)
    assert not scores.truncated


@pytest.mark.parametrize("settings", [DEFAULT, VARIANTS[1], VARIANTS[2], VARIANTS[5]])
def test_relays_keep_nothing_and_services_pass_nothing_on(settings):
    for seed in range(10):
        weights = oracle.viewed(oracle.awkward_weights(seed, density=0.4), "directed")
        weights[3, 4], weights[5, 3], weights[8, 9] = 1.0, 2.0, 3.0
        special = {"relays": (3, 8), "services": (6,)}
        scores = markov_centrality(
            oracle.snapshot_of(weights, **special), settings, Options()
        ).values
        expected = oracle.entropies(oracle.end_probabilities(weights, settings, **special))
        expected[[3, 8]] = np.nan
        assert scores == pytest.approx(expected, abs=1e-8, nan_ok=True)
        assert scores[6] == 0


def test_relays_that_only_pay_each_other_keep_the_flow():
    weights = np.array([[0, 1, 0], [0, 0, 1], [0, 1, 0.0]])
    scores = markov_centrality(
        oracle.snapshot_of(weights, relays=(1, 2)), DEFAULT, Options()
    ).values
    assert scores[0] == pytest.approx(oracle.entropies(np.array([[1 / 2, 1 / 3, 1 / 6]]))[0])


def test_distrust_is_no_edge_and_counts_can_be_weights():
    snapshot = oracle.numbered([0, 0, 0, 0, 0], [1, 1, 1, 2, 3], 4, np.array([1, 1, 1, 50, -4.0]))
    assert markov_centrality(snapshot, DEFAULT, Options()).values[0] == pytest.approx(math.log2(3))
    counted = markov_centrality(
        snapshot, MarkovSettings(weighting="count", unit=1), Options()
    ).values[0]
    assert counted == pytest.approx(oracle.entropies(np.array([[0.2, 0.6, 0.2]]))[0])


def test_a_star_of_100000_edges_is_exact_and_as_centralized_as_can_be():
    size = 100_001
    scores = markov_centrality(
        oracle.numbered([0] * (size - 1), range(1, size), size), DEFAULT, Options()
    )
    assert scores.values[0] == pytest.approx(math.log2(size))
    assert scores.figures["centralization"] == pytest.approx(1 - 1 / size)
    assert scores.notes == ()


def test_weighted_centralization_is_given_between_its_two_bounds():
    snapshot = oracle.numbered([0, 0], [1, 2], 3, np.array([4.0, 4.0]))
    scores = markov_centrality(snapshot, MarkovSettings(unit=1, node_weight="ratio"), Options())
    centre = (4 + 1 + 1) / 3 * math.log2(3)
    assert scores.values == pytest.approx([centre, 0, 0])
    assert scores.figures["centralization"] == pytest.approx(2 / 3)
    least = 2 / 3 * centre / (0.53074 * 6)
    assert scores.figures["centralization_least"] == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("size", [0, 1, 3])
@pytest.mark.parametrize("settings", VARIANTS)
def test_graphs_without_edges_score_zero(size, settings):
    scores = markov_centrality(oracle.snapshot_of(np.zeros((size, size))), settings, Options())
    assert scores.values.tolist() == [0] * size
    assert scores.figures["centralization"] == 0


def test_a_ring_left_once_in_a_trillion_steps_is_uniform():
    size = 5000
    ring = oracle.numbered(range(size), np.roll(np.arange(size), 1), size)
    scores = markov_centrality(
        ring, MarkovSettings(weighting="amount", unit=1e-12), Options(exact=True)
    )
    assert scores.values == pytest.approx(math.log2(size), abs=1e-8)


@pytest.mark.parametrize(
    ("path", "direction"),
    [
        ("papers/bitcoin_4571_edges.csv", "directed"),
        ("papers/bitcoin_4571_edges.csv", "undirected"),
        ("trust/soc-sign-bitcoinotc.csv", "directed"),
    ],
)
def test_default_scores_of_real_graphs_are_close_and_their_top_is_right(path, direction):
    snapshot = oracle.public_snapshot(path)
    scores = markov_centrality(snapshot, DEFAULT, Options(direction=direction)).values
    expected = markov_centrality(snapshot, DEFAULT, Options(direction=direction, exact=True)).values
    sample = np.arange(0, len(snapshot), 25)
    assert expected[sample] == pytest.approx(
        oracle.sparse_scores(snapshot, direction, sample), abs=1e-7
    )
    assert np.abs(scores - expected).mean() < 0.025
    top = np.argsort(-scores)[:100]
    assert (expected[top] >= np.sort(expected)[-100] - 1e-6).sum() >= 99


@pytest.mark.parametrize("direction", ["directed", "undirected"])
@pytest.mark.parametrize("node_weight", ["none", "ratio", "log_ratio"])
def test_the_unit_of_amounts_changes_no_ranking(direction, node_weight):
    coins = oracle.public_snapshot("papers/bitcoin_4571_edges.csv")
    satoshi = dataclasses.replace(coins, weight=coins.weight * 1e8)
    settings = MarkovSettings(weighting="amount", node_weight=node_weight)
    first, second = (
        np.argsort(
            markov_centrality(graph, settings, Options(direction=direction)).values, kind="stable"
        )
        for graph in (coins, satoshi)
    )
    assert (first == second).all()


def test_impossible_requests_are_refused_with_their_cure():
    large = oracle.numbered(*oracle.payments(80_000, 300_000), 80_000)
    with pytest.raises(InputError, match="leave out --exact"):
        markov_centrality(large, DEFAULT, Options(direction="undirected", exact=True))
    with pytest.raises(InputError, match=r"lower markov\.steps"):
        markov_centrality(large, MarkovSettings(steps=10_000, samples=2048), Options())
