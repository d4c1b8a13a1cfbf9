"""A replay's scores from the entropy of paths, against rows of the absorption matrix."""

import numpy as np
import pytest
from scipy.special import entr

from streamd.centrality.markov import path_entropy
from streamd.centrality.markov.centrality import Solution
from streamd.centrality.markov.chain import build_chain
from streamd.centrality.options import Options
from streamd.centrality.settings import MarkovSettings
from streamd.compute.pool import LocalPool
from streamd.graph.convert import from_edges
from streamd.graph.name_index import name_keys

NODES = 80_000


def solution_of(edges, size=NODES):
    snapshot = from_edges(map(str, range(size)), *edges, np.ones(edges.shape[1]))
    chain = build_chain(snapshot, MarkovSettings(), "directed")
    return snapshot, Solution(chain, name_keys(snapshot.names), Options())


def exact_scores(snapshot, nodes):
    """Each walk, followed step by step until a millionth of it is left."""
    matrix = snapshot.matrix()
    stop = 1 / (1 + matrix.sum(axis=1))[:, None]
    moving, ended = np.zeros((2, len(snapshot), len(nodes)))
    moving[nodes, np.arange(len(nodes))] = 1
    while moving.sum(axis=0).max() > 1e-6:
        ended += moving * stop
        moving = matrix.T @ (moving * stop)
    return entr(ended).sum(axis=0) / np.log(2)


def test_a_sparse_graph_is_scored_closely_with_its_short_cycles_and_its_highest():
    a, b, c, d, e, f = range(NODES, NODES + 6)
    there_and_back, detours = [(a, b), (b, a)], [(c, d), (c, e), (d, f), (e, f)]
    exits = [(node, target) for node in (b, f) for target in range(2)]
    random = np.random.default_rng(0).integers(NODES, size=(2 * NODES, 2))
    random[:4, 0] = 0  # so that the exits lead far
    edges = np.concatenate([random, there_and_back, detours, exits]).T
    snapshot, solution = solution_of(edges, NODES + 6)
    solution.solve(MarkovSettings(exact_top=10), "coarse")
    scores = solution.scores()
    nodes = [a, b, c, *range(5), *np.argsort(-scores.values)[:4]]
    errors = scores.values[nodes] - exact_scores(snapshot, nodes)
    # Sampling would be off by 0.03 bit on average, and the bare entropy of a's path by 0.5.
    assert np.abs(errors).max() < 0.02
    assert (np.abs(errors) <= scores.columns["error"][nodes] + 1e-4).all()


@pytest.mark.parametrize("kind", ["long walks", "many returns"])
def test_a_graph_whose_paths_often_meet_is_left_to_sampling(kind):
    edges = np.random.default_rng(0).integers(NODES, size=(2, 5 * NODES))
    if kind == "many returns":
        edges = np.hstack([edges[:, : 2 * NODES], edges[::-1, : NODES // 4]])
    _, it = solution_of(edges)
    assert np.count_nonzero(~it.known.exact) > 50_000
    assert path_entropy.estimate(it.chain, it.places, it.known, 10, LocalPool()) is None
