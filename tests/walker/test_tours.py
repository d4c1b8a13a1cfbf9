import math
from collections import Counter
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy.stats import entropy

from streamd.centrality.options import Options
from streamd.centrality.tours import tour_centrality
from streamd.graph.layout import SERVICE
from streamd.walker.explore import TourPlan, bridges
from streamd.walker.settings import WalkerSettings
from tests.support.graphs import batch_of, clique, graph_of, names


def tours_from(graph, start, count, first=0, **settings):
    plan = TourPlan.of(graph, WalkerSettings(**settings), seed=1)
    return plan.walk(np.full(count, graph.find(start), np.int32), first)


def first_hops(graph, start, **settings):
    visits = tours_from(graph, start, 20_000, two_core=False, **settings).visits
    return {name: count / 20_000 for name, count in Counter(graph.names(visits[:, 1])).items()}


def test_tours_follow_edges_of_the_two_core_in_both_directions():
    peer = nx.relabel_nodes(nx.gnm_random_graph(60, 75, seed=3), str)
    graph, core = graph_of(list(peer.edges)), nx.k_core(peer, 2)
    tours = tours_from(graph, min(core), 300)
    hops = {frozenset(hop) for tour in tours.visits for hop in nx.utils.pairwise(graph.names(tour))}
    reachable = core.subgraph(nx.node_connected_component(core, min(core)))
    assert len(core) < len(peer)
    assert hops == {frozenset(edge) for edge in reachable.edges}


def test_entropy_is_that_of_the_visit_frequencies():
    tours = tours_from(graph_of(clique(names("n", 12))), "n0", 300)
    expected = [entropy(list(Counter(tour).values())) for tour in tours.visits.tolist()]
    assert tours.entropy == pytest.approx(expected, abs=1e-12)


def test_a_tour_depends_only_on_its_number():
    graph = graph_of(clique(names("n", 12)))
    assert (
        tours_from(graph, "n0", 600).visits[400:] == tours_from(graph, "n0", 200, 400).visits
    ).all()


STAR = [("s", "a", 1.0), ("s", "a", 1.0), ("a", "s", 1.0), ("s", "b", 5.0), ("s", "foe", -9.0)]


@pytest.mark.parametrize(
    ("settings", "share_of_a"),
    [
        ({}, 3 / 4),
        ({"bias": "amount"}, 3 / 8),
        ({"bias": "twist", "theta": 0.5}, 3 / (3 + math.exp(0.5 * (5 - 1)))),
    ],
)
def test_hops_are_drawn_in_proportion_and_never_along_distrust(settings, share_of_a):
    expected = {"a": share_of_a, "b": 1 - share_of_a}
    assert first_hops(graph_of(STAR), "s", **settings) == pytest.approx(expected, abs=0.015)


def test_a_twist_can_read_an_edge_attribute():
    batch = replace(
        batch_of([("s", "a"), ("s", "b")]), attributes={"risk": np.array([np.nan, 1.0])}
    )
    shares = first_hops(graph_of(batch), "s", bias="twist", twist_attribute="risk")
    assert shares["b"] == pytest.approx(math.e / (1 + math.e), abs=0.015)


def test_tours_do_not_enter_a_service():
    graph = graph_of(clique(names("n", 5)))
    graph.mark(["n4"], SERVICE)
    assert set(graph.names(tours_from(graph, "n0", 100).visits.ravel())) == set(names("n", 4))


def test_a_tour_with_no_way_to_go_is_given_up():
    graph = graph_of([("a", "exchange")])
    graph.mark(["exchange"], SERVICE)
    assert np.isinf(tours_from(graph, "a", 3, two_core=False).entropy).all()


def test_visit_centrality_is_the_mean_of_the_chains_distributions():
    peer = nx.relabel_nodes(nx.karate_club_graph(), str)
    snapshot = graph_of([*peer.edges, ("x", "y")]).snapshot()
    matrix = snapshot.matrix("undirected").toarray()
    matrix /= matrix.sum(axis=1, keepdims=True)
    expected = np.mean([np.linalg.matrix_power(matrix, t).mean(axis=0) for t in range(31)], axis=0)
    assert tour_centrality(snapshot, WalkerSettings(), Options()).values == pytest.approx(
        expected, abs=1e-3
    )


def test_in_community_centrality_favours_the_group_that_traps_tours():
    outside = nx.relabel_nodes(nx.random_regular_graph(8, 300, seed=1), str)
    snapshot = graph_of([*outside.edges, ("g0", "0")], clique(names("g", 5))).snapshot()
    scores = tour_centrality(snapshot, WalkerSettings(centrality="in-community"), Options()).values
    assert set(snapshot.names.take(np.argsort(-scores)[:5]).to_pylist()) == set(names("g", 5))
    assert scores.sum() == pytest.approx(0, abs=1e-9)


def test_bridges_run_between_groups():
    graph = graph_of(clique(names("a", 5)), clique(names("b", 5)), [("a0", "b0")])
    found = bridges(graph, WalkerSettings(), 3)
    assert [{name[0] for name in bridge.nodes} for bridge in found] == [{"a", "b"}] * len(found)
    expected = entropy(list(Counter(found[0].nodes).values())) / math.log(31)
    assert found[0].entropy == pytest.approx(expected)
