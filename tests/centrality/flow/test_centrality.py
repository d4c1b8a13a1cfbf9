import math
from collections import Counter

import networkx as nx
import pytest
from scipy.stats import entropy

import streamd
from streamd import InputError
from tests.support.environment import data_file
from tests.support.networks import awkward_graph, public_graph, seen

DIRECTIONS = ["directed", "reversed", "undirected"]
KARATE = {34: 4.83993, 1: 4.83041, 33: 4.76892, 29: 4.50092, 5: 4.07244, 12: 3.39469}


def weighted(*edges):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(edges)
    return graph


def every_path(weights, stop, start):
    ends = Counter()

    def walk(path, flow):
        onward = {v: w for (u, v), w in weights.items() if u == path[-1] and v not in path}
        total = sum(onward.values()) + stop[path[-1]]
        ends[path[-1]] += flow * stop[path[-1]] / total if onward else flow
        for node, weight in onward.items():
            walk([*path, node], flow * weight / total)

    walk([start], 1.0)
    return {node: share for node, share in ends.items() if share}


def kept(graph, direction, node):
    weights = seen(graph, direction)
    sent = [w for (u, _), w in weights.items() if u == node]
    if direction == "undirected":
        return sum(sent) / max(len(sent), 1)
    loop = graph.get_edge_data(node, node, {"weight": 0})["weight"] * (direction == "directed")
    return max(sum(w for (_, v), w in weights.items() if v == node) - sum(sent), loop)


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("seed", range(8))
def test_scores_and_traces_agree_with_listing_every_path(seed, direction):
    graph = awkward_graph(seed)
    weights, stop = seen(graph, direction), {node: kept(graph, direction, node) for node in graph}
    flow = streamd.flow_centrality(graph, direction=direction, exact=True)
    path = streamd.path_centrality(graph, direction=direction)
    for node in graph:
        ends = every_path(weights, stop, node)
        even = every_path(dict.fromkeys(weights, 1), dict.fromkeys(graph, 1), node)
        assert streamd.trace(graph, node, direction=direction) == pytest.approx(ends)
        assert flow[node] == pytest.approx(entropy(list(ends.values()), base=2), abs=1e-12)
        assert path[node] == pytest.approx(entropy(list(even.values()), base=2), abs=1e-12)


def test_the_papers_example_with_even_choices_amounts_and_explicit_probabilities():
    amounts = weighted((1, 2, 4), (1, 3, 5), (1, 4, 9), (3, 5, 2.5), (4, 5, 4.5))
    explicit = weighted((1, 2, 2 / 9), (1, 3, 5 / 18), (1, 4, 1 / 2))
    explicit.add_weighted_edges_from([(3, 3, 0.1), (3, 5, 0.1), (4, 4, 0.1), (4, 5, 0.1)])
    assert streamd.path_centrality(amounts)[1] == pytest.approx(2.25)
    for scores in (
        streamd.flow_centrality(amounts),
        streamd.flow_centrality(explicit, stopping="loop"),
    ):
        assert (scores[1], scores[3]) == pytest.approx((1.9076, 1), abs=5e-5)


def test_exact_paths_on_karate_give_the_papers_scores():
    graph = public_graph("karate")
    for node, bits in KARATE.items():
        ends = streamd.trace(graph, node, weighting="none", exact=True)
        assert entropy(list(ends.values()), base=2) == pytest.approx(bits, abs=6e-6)


def test_pruning_costs_karate_little_and_is_reported():
    scores = streamd.path_centrality(public_graph("karate"))
    assert {node: scores[node] for node in KARATE} == pytest.approx(KARATE, abs=0.015)
    assert not scores.truncated
    assert 0 < scores.figures["max_pruned"] == max(scores.details["pruned"].values()) < 0.1


def test_pruned_flow_stays_where_it_stands():
    chain = nx.path_graph(8, nx.DiGraph)
    scores = streamd.path_centrality(chain, prune=0.1)
    assert scores[0] == pytest.approx(entropy([8, 4, 2, 1, 1], base=2))
    assert scores.details["pruned"][0] == pytest.approx(1 / 16)


@pytest.mark.parametrize("call", [streamd.path_centrality, lambda g, **o: streamd.trace(g, 0, **o)])
def test_too_many_paths_are_refused_or_marked_as_truncated(call):
    graph = nx.complete_graph(10)
    with pytest.raises(InputError, match="too many simple paths"):
        call(graph, exact=True, budget=10**5)
    assert call(graph, budget=10**5).truncated


def test_a_hopeless_exact_request_is_refused_without_spending_the_budget():
    with pytest.raises(InputError, match="too many simple paths"):
        streamd.path_centrality(nx.complete_graph(40), exact=True, budget=10**15)


def test_threads_change_nothing_even_when_the_budget_runs_out():
    graph = nx.gnm_random_graph(300, 1500, seed=1)
    one, three = (streamd.path_centrality(graph, budget=10**6, threads=n) for n in (1, 3))
    assert one.truncated
    assert list(one.items()) == list(three.items())


def test_flows_that_merge_again_are_exact_however_many_paths_they_take():
    graph = weighted(("start", (0, 0), 2), ((60, 0), "a", 1), ((60, 0), "b", 1))
    for layer in range(60):
        for side in (1, 2):
            nx.add_path(graph, [(layer, 0), (layer, side), (layer + 1, 0)], weight=1)
    assert streamd.flow_centrality(graph, exact=True)["start"] == pytest.approx(1)


def test_a_hub_too_wide_to_open_still_counts_for_those_who_pay_it():
    graph = nx.DiGraph([("hub", payee) for payee in range(4096)])
    graph.add_edges_from((f"payer {number}", "hub") for number in range(1000))
    scores = streamd.flow_centrality(graph, budget=1000)
    assert scores.truncated
    assert [scores[f"payer {number}"] for number in range(1000)] == pytest.approx([12] * 1000)


def test_change_paid_to_oneself_counts_once_and_is_no_origin():
    graph = weighted(("source", "a", 10), ("a", "a", 6), ("a", "shop", 4))
    assert streamd.trace(graph, "source") == pytest.approx({"a": 0.6, "shop": 0.4})
    assert streamd.trace(graph, "shop", backwards=True) == {"source": 1}


def test_a_relay_keeps_nothing_and_is_never_listed():
    graph = weighted(("a", "tx", 10), ("tx", "x", 3), ("tx", "y", 1), ("a", "dead end", 10))
    nx.set_node_attributes(graph, {"tx": True, "dead end": True}, "relay")
    assert streamd.trace(graph, "a") == pytest.approx({"a": 0.5, "x": 0.375, "y": 0.125})
    assert set(streamd.flow_centrality(graph)) == {"a", "x", "y"}


def test_flow_that_a_relay_could_only_send_back_stays_with_its_payer():
    graph = weighted(("a", "b", 1), ("b", "tx", 1), ("tx", "a", 1))
    graph.nodes["tx"]["relay"] = True
    assert streamd.trace(graph, "a") == {"b": 1}


def test_a_pruned_trace_still_sums_to_one_over_addresses():
    graph = nx.gnm_random_graph(200, 1200, seed=2, directed=True)
    relays = {node: True for node in nx.maximal_independent_set(nx.Graph(graph), seed=2) if node}
    nx.set_node_attributes(graph, relays, "relay")
    shares = streamd.trace(graph, 0, prune=1e-3)
    assert shares.figures["pruned"] > 0
    assert sum(shares.values()) == pytest.approx(1)
    assert not set(shares) & set(relays)


def test_a_service_ends_flows_but_can_be_traced_from():
    graph = weighted(("a", "exchange", 2), ("exchange", "x", 1), ("exchange", "y", 1))
    graph.nodes["exchange"]["service"] = True
    assert streamd.trace(graph, "a") == {"exchange": 1}
    assert streamd.trace(graph, "exchange") == {"x": 0.5, "y": 0.5}


def test_scaled_variants_multiply_by_a_function_of_volume():
    graph = weighted(("a", "x", 8), ("a", "y", 8))
    for scale, factor in {"linear": 16, "sqrt": 4, "log": math.log2(1 + 16 / 8)}.items():
        assert streamd.flow_centrality(graph, scale=scale)["a"] == pytest.approx(factor)
    sizes = {"size": {"a": 7}}
    assert streamd.flow_centrality(graph, scale="linear", volume="size", attributes=sizes)["a"] == 7
    with pytest.raises(InputError, match="no node has it"):
        streamd.flow_centrality(graph, scale="linear", volume="size")


@pytest.mark.parametrize("scale", ["none", "linear", "sqrt", "log"])
def test_the_unit_of_account_changes_no_ranking(scale):
    rows = [
        line.split(",") for line in data_file("papers/bitcoin_4571_edges.csv").read_text().split()
    ]
    rankings = []
    for unit in (1, 1e8):
        graph = nx.MultiDiGraph((u, v, {"weight": float(w) * unit}) for u, v, w in rows)
        rankings.append(list(streamd.flow_centrality(graph, scale=scale, budget=10**7)))
    assert rankings[0] == rankings[1]
