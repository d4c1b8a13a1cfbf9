"""Estimated scores: unbiased, as close as they claim, reproducible, and exact where it matters."""

import numpy as np
import pytest

from streamd.centrality.markov import centrality as markov
from streamd.centrality.markov import solver
from streamd.centrality.markov.centrality import markov_centrality
from streamd.centrality.options import Options
from streamd.centrality.settings import MarkovSettings
from streamd.graph.convert import from_edges
from tests.support import markov as oracle

SIZE = 1500


@pytest.fixture(autouse=True)
def nothing_is_cheap(monkeypatch):
    """So that a graph small enough for the oracle is treated as a large one."""
    monkeypatch.setattr(markov, "_CHEAP_WORK", 0)


@pytest.fixture(scope="module")
def weights():
    weights = np.zeros((SIZE, SIZE))
    weights[*oracle.payments(SIZE, 4 * SIZE)] = np.random.default_rng(1).lognormal(0, 1, 4 * SIZE)
    return oracle.viewed(weights, "directed")


@pytest.mark.parametrize(
    "options",
    [{}, {"steps": 3}, {"weighting": "amount", "node_weight": "ratio"}, {"stop_probability": 0.05}],
)
def test_errors_are_unbiased_and_of_the_stated_size(weights, options):
    settings = MarkovSettings(samples=512, exact_top=0, **options)
    rows = oracle.end_probabilities(weights, settings)
    expected = oracle.entropies(rows, oracle.node_weights(weights, settings))
    snapshot, deviations = oracle.snapshot_of(weights), []
    for seed in range(16):
        scores = markov_centrality(snapshot, settings, Options(seed=seed))
        estimated = scores.columns["error"] > 0
        assert estimated.sum() > SIZE / 2
        assert scores.values[~estimated] == pytest.approx(expected[~estimated], abs=1e-7)
        deviations += [(scores.values - expected)[estimated] / scores.columns["error"][estimated]]
    assert abs(np.mean(deviations)) < 0.4
    assert 0.75 < np.std(deviations) < 1.25


def test_watched_nodes_and_the_top_are_exact(weights):
    settings = MarkovSettings(samples=256, exact_top=20)
    rows = oracle.end_probabilities(weights, settings)
    expected, watched = oracle.entropies(rows), np.arange(100, SIZE, 100)
    scores = markov_centrality(oracle.snapshot_of(weights), settings, Options(watched=watched))
    top = np.argsort(-scores.values)[:20]
    assert scores.values[watched] == pytest.approx(expected[watched], abs=1e-7)
    assert scores.values[top] == pytest.approx(expected[top], abs=1e-3)
    assert not scores.columns["error"][[*top, *watched]].any()
    assert (scores.columns["largest"] <= rows.max(axis=1) + 1e-4).all()
    assert "are estimates" in scores.notes[0]


def test_a_watched_node_among_the_top_keeps_full_precision(weights):
    settings = MarkovSettings(samples=256)
    expected = oracle.entropies(oracle.end_probabilities(weights, settings))
    best = int(expected.argmax())
    scores = markov_centrality(oracle.snapshot_of(weights), settings, Options(watched=[best]))
    assert scores.values[best] == pytest.approx(expected[best], abs=2e-9)


def test_the_seed_changes_the_estimates_and_the_thread_count_does_not(weights):
    snapshot, settings = oracle.snapshot_of(weights), MarkovSettings(samples=512)
    one, three, other = (
        markov_centrality(snapshot, settings, Options(seed=seed, threads=threads)).values.tobytes()
        for seed, threads in ((5, 1), (5, 3), (6, 1))
    )
    assert one == three != other


def test_draws_follow_names_so_that_renumbering_adds_no_noise():
    source, target = oracle.payments(SIZE, 4 * SIZE)
    settings, ones = MarkovSettings(samples=64, exact_top=0, steps=4), np.ones(len(source))
    names = [str(node) for node in range(SIZE)]
    plain = markov_centrality(from_edges(names, source, target, ones), settings, Options())
    flipped = from_edges(names[::-1], SIZE - 1 - source, SIZE - 1 - target, ones)
    assert markov_centrality(flipped, settings, Options()).values[::-1] == pytest.approx(
        plain.values, abs=1e-3
    )


def test_walks_too_long_to_follow_are_reported(weights, monkeypatch):
    monkeypatch.setattr(solver, "_MOST_DENSE", 0)
    monkeypatch.setattr(solver, "_MOST_SWEEPS", 100)
    settings = MarkovSettings(stop_probability=1e-7, samples=256, exact_top=0)
    scores = markov_centrality(
        oracle.snapshot_of(weights), settings, Options(direction="undirected")
    )
    assert scores.truncated
    assert scores.figures["residual"] > 0.99
    assert "markov.stop_probability" in scores.notes[-1]
    expected = oracle.entropies(oracle.end_probabilities(weights + weights.T, settings))
    assert np.abs(scores.values - expected).mean() < 1
