from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import streamd
from streamd import InputError
from streamd.centrality.settings import TwistedSettings
from streamd.centrality.twisted.paths import Twist, base_sample
from streamd.clustering.twisted import sampled_pairs
from streamd.graph.convert import convert
from tests.centrality.listed_paths import signed_graph, twisted_paths
from tests.support.networks import awkward_graph, groups, public_graph, seen


def covariance(pairs):
    pairs = pairs / pairs.sum()
    return pairs - np.outer(pairs.sum(axis=1), pairs.sum(axis=0))


def partitions(nodes):
    if not nodes:
        yield []
        return
    for rest in partitions(nodes[1:]):
        yield [[nodes[0]], *rest]
        yield from ([*rest[:at], [nodes[0], *rest[at]], *rest[at + 1 :]] for at in range(len(rest)))


def quality(matrix, clusters):
    return sum(matrix[np.ix_(list(cluster), list(cluster))].sum() for cluster in clusters)


def check_local_maximum(found, matrix, figure="modularity"):
    assert found.figures[figure] == pytest.approx(quality(matrix, groups(found)))
    for one, other in combinations(groups(found), 2):
        assert quality(matrix, [one | other]) <= quality(matrix, [one, other]) + 1e-9


@pytest.mark.parametrize("direction", ["directed", "reversed", "undirected"])
@pytest.mark.parametrize("seed", range(4))
def test_edges_are_one_over_their_weight_apart(seed, direction):
    graph = awkward_graph(seed)
    pairs = np.eye(len(graph))
    for pair, weight in seen(graph, direction).items():
        pairs[pair] = np.exp(-2 / weight)
    check_local_maximum(
        streamd.twisted_clusters(graph, direction=direction, theta=-2), covariance(pairs)
    )


@pytest.mark.parametrize("sampler", ["edge", "walk", "pagerank"])
@pytest.mark.parametrize("measure", ["sample", "influence", "trust", "topic"])
def test_any_sample_is_clustered_by_the_modularity_of_its_listed_paths(measure, sampler):
    for seed in range(2):
        graph, theta = signed_graph(seed), {} if measure == "sample" else {measure: 0.9}
        pairs = np.zeros((len(graph), len(graph)))
        for nodes, _, probability in twisted_paths(graph, theta, "directed", sampler):
            pairs[nodes[0], nodes[-1]] += probability
        found = streamd.twisted_clusters(graph, cluster_by=measure, sampler=sampler, theta=0.9)
        check_local_maximum(found, covariance(pairs))


@pytest.mark.parametrize("seed", range(5))
def test_points_get_the_best_of_all_partitions(seed):
    points = np.random.default_rng(seed).normal(size=(7, 2))
    apart = cdist(points, points) ** 2
    cohesion = (apart[:, None, :, None] + apart.T[None, :, None, :] - apart).mean(
        axis=(2, 3)
    ) - apart
    for by, figure, matrix in [
        ("distance", "modularity", covariance(np.exp(-0.8 * apart))),
        ("cohesion", "cohesion", cohesion),
    ]:
        found = streamd.distance_clusters(points=points, cluster_by=by, theta=-0.8)
        check_local_maximum(found, matrix, figure)
        best = max(quality(matrix, clusters) for clusters in partitions(range(7)))
        assert found.figures[figure] == pytest.approx(best)
        assert streamd.distance_clusters(apart, cluster_by=by, theta=-0.8) == found


def test_an_untwisted_edge_sample_finds_the_known_best_modularity_of_karate():
    found = streamd.twisted_clusters(public_graph("karate"), cluster_by="sample", sampler="edge")
    assert found.figures["modularity"] == pytest.approx(0.4198, abs=1e-4)
    for finer in found.details.values():
        assert all(any(part <= whole for whole in groups(found)) for part in groups(finer))


def test_theta_is_the_resolution_and_a_mean_distance_sets_it():
    points = np.repeat([0, 5, 100, 105], 20) + np.random.default_rng(0).normal(0, 0.1, 80)
    fine, coarse = (
        streamd.distance_clusters(points=points, theta=theta) for theta in (-0.5, -1e-3)
    )
    assert groups(fine) == {frozenset(range(start, start + 20)) for start in (0, 20, 40, 60)}
    assert groups(coarse) == {frozenset(range(40)), frozenset(range(40, 80))}
    apart = np.subtract.outer(points, points) ** 2
    mean = np.average(apart, weights=np.exp(-1e-3 * apart))
    assert streamd.distance_clusters(apart, target=mean).figures["theta"] == pytest.approx(-1e-3)


def test_distances_may_be_an_edge_attribute_the_weights_or_coordinates():
    graph = nx.cycle_graph(4)
    nx.set_edge_attributes(graph, {(0, 1): 0, (1, 2): 9, (2, 3): 1, (3, 0): 9}, "km")
    nx.set_node_attributes(graph, {0: 0, 1: 1, 2: 10, 3: 11}, "x")
    for options in (
        {"distance": "km"},
        {"distance": "weight", "weight": "km"},
        {"distance": "km", "cluster_by": "cohesion"},
        {"points": ["x"]},
    ):
        assert streamd.twisted_clusters(graph, **options) == {0: 1, 1: 1, 2: 2, 3: 2}


def test_the_unit_of_account_changes_no_cluster():
    graph, scaled = awkward_graph(1, size=40, density=0.1), awkward_graph(1, size=40, density=0.1)
    for _, _, data in scaled.edges(data=True):
        data["weight"] *= 1e8
    assert streamd.twisted_clusters(graph) == streamd.twisted_clusters(scaled)


def test_draws_past_a_hub_keep_the_sample_unbiased():
    snapshot = convert(awkward_graph(0, size=12, density=0.6)).snapshot
    legs = base_sample(
        snapshot, TwistedSettings(weighting="amount", two_step_share=1), (), "directed"
    )
    listed, none = sampled_pairs(legs, Twist(), len(snapshot), 0)
    draws = [sampled_pairs(legs, Twist(), len(snapshot), seed, 200) for seed in range(200)]
    assert none == 0 < draws[0][1]
    mean = np.mean([pairs.toarray() / pairs.sum() for pairs, _ in draws], axis=0)
    assert np.abs(mean - listed.toarray() / listed.sum()).sum() < 0.05


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"theta": 0}, "must be negative"),
        ({"target": 5}, "strictly between 0 and 1"),
        ({"distance": "km"}, "no edge has the attribute 'km'"),
        ({"cluster_by": "cohesion"}, "one component at a time"),
    ],
)
def test_impossible_requests_are_refused(options, complaint):
    with pytest.raises(InputError, match=complaint):
        streamd.twisted_clusters(nx.Graph([(0, 1), (2, 3)]), **options)


def test_all_pairs_are_refused_past_their_limit_and_so_are_negative_distances():
    with pytest.raises(InputError, match="limited to 4,000 nodes"):
        streamd.distance_clusters(points=np.zeros((100_000, 2)))
    with pytest.raises(InputError, match="limited to 4,000 nodes"):
        streamd.twisted_clusters(nx.path_graph(4001), cluster_by="cohesion")
    with pytest.raises(InputError, match="negative"):
        streamd.distance_clusters([[0, -1], [1, 0]])
