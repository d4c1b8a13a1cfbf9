import math
from collections import Counter

import networkx as nx
import pytest

import streamd
from benchmarks.papers import signed_blogs
from streamd import InputError
from tests.centrality.listed_paths import signed_graph, twisted_paths
from tests.support.environment import data_file
from tests.support.networks import public_graph

THETAS = [
    {"influence": 0.7},
    {"trust": -1.3},
    {"topic": 2.0},
    {"topic": -0.8, "influence": 0.4, "trust": 1.1},
]


def centrality(graph, measures, **options):
    first, *also = measures
    return getattr(streamd, f"{first}_centrality")(graph, also=also, **options)


def degrees(graph, sign):
    return Counter(node for *pair, w in graph.edges(data="weight") if w * sign > 0 for node in pair)


def blogs():
    lines = data_file("benchmarks/polblogs.labels.csv").read_text().split()[1:]
    party = {int(node): label for node, label in (line.split(",") for line in lines)}
    return signed_blogs(public_graph("polblogs"), party)


def ratings():
    rows = (
        line.split(",") for line in data_file("trust/soc-sign-bitcoinotc.csv").read_text().split()
    )
    return nx.Graph((u, v, {"weight": float(rating)}) for u, v, rating, _ in rows)


@pytest.mark.parametrize("theta", THETAS, ids="+".join)
@pytest.mark.parametrize("sampler", ["edge", "walk", "pagerank"])
@pytest.mark.parametrize("direction", ["directed", "reversed", "undirected"])
def test_marginals_and_means_agree_with_listing_every_path(direction, sampler, theta):
    for seed, weighting in enumerate(["none", "amount", "none"]):
        graph = signed_graph(seed)
        view = {"direction": direction, "sampler": sampler, "weighting": weighting}
        paths = twisted_paths(graph, theta, **view)
        for end, place in {"out": 0, "in": -1}.items():
            scores = centrality(graph, theta, theta=list(theta.values()), end=end, **view)
            expected = {u: sum(p for nodes, _, p in paths if nodes[place] == u) for u in graph}
            assert scores == pytest.approx(expected, abs=1e-10)
        mean = sum(p * measures[next(iter(theta))] for _, measures, p in paths)
        assert scores.figures["mean"] == pytest.approx(mean)


@pytest.mark.parametrize("theta", THETAS, ids="+".join)
@pytest.mark.parametrize("seed", range(3))
def test_theta_is_recovered_from_the_means_that_it_gives(seed, theta):
    graph = signed_graph(seed)
    paths = twisted_paths(graph, theta, "undirected", "walk")
    target = [sum(p * measures[name] for _, measures, p in paths) for name in theta]
    figures = centrality(graph, theta, target=target, direction="undirected").figures
    solved = [value for name, value in figures.items() if name.startswith("theta")]
    assert solved == pytest.approx(list(theta.values()), abs=1e-5)


@pytest.mark.parametrize("graph", [blogs, ratings])
def test_equations_24_to_27_and_the_three_degree_rankings(graph):
    graph = graph()
    plus, minus = degrees(graph, 1), degrees(graph, -1)
    friends, enemies = plus.total() / 2, minus.total() / 2
    for gamma in (-0.9, 0.0, 0.99):
        theta = math.log(math.sqrt(enemies * (1 + gamma) / (friends * (1 - gamma))))
        up, down = math.exp(theta), math.exp(-theta)
        total = 2 * (friends * up + enemies * down)
        scores = streamd.influence_centrality(graph, sampler="edge", target=gamma)
        assert scores.figures == pytest.approx({"theta": theta, "mean": gamma})
        assert scores == pytest.approx({u: (plus[u] * up + minus[u] * down) / total for u in graph})
    for theta, degree in {1e6: plus, -1e6: minus, 0: plus + minus}.items():
        scores = streamd.influence_centrality(graph, sampler="edge", theta=theta)
        total = degree.total()
        assert scores == pytest.approx({u: degree[u] / total for u in graph})


def test_an_untwisted_chain_gives_pagerank_at_both_ends():
    graph = nx.gnm_random_graph(40, 90, seed=3, directed=True)
    risk = {"risk": {node: node for node in graph}}
    scores = streamd.topic_centrality(graph, sampler="pagerank", theta=0, attributes=risk)
    for end in ("out", "in"):
        assert scores.details[end] == pytest.approx(nx.pagerank(graph, tol=1e-13, max_iter=1000))


def test_by_default_a_topic_outranks_mere_degree_in_any_unit():
    graph = nx.star_graph(30)
    nx.add_path(graph, [1, "a", "b"])
    small, large = (
        streamd.topic_centrality(graph, attributes={"risk": {"a": unit, "b": unit}})
        for unit in (1e-3, 1e8)
    )
    assert set(list(small)[:2]) == {"a", "b"}
    assert small == pytest.approx(large)


def test_a_topic_is_an_inner_product_with_the_attributes():
    graph = nx.cycle_graph(5)
    two = {"x": {0: 1, 1: 2, 2: 3}, "y": {1: 1, 2: 5, 3: 1}, "other": {0: 9, 4: 9}}
    one = {"z": {0: 2, 1: 4.5, 2: 8.5, 3: 0.5}}
    mixed = streamd.topic_centrality(graph, attributes=two, topic={"x": 2, "y": 0.5}, theta=1)
    assert mixed == pytest.approx(streamd.topic_centrality(graph, attributes=one, theta=1))


def test_a_relay_carries_a_topic_but_is_not_ranked():
    graph = nx.DiGraph([("a", "tx"), ("tx", "b"), ("c", "d")])
    graph.nodes["tx"]["relay"] = True
    scores = streamd.topic_centrality(graph, attributes={"risk": {"a": 1, "b": 1}}, theta=1)
    assert scores == pytest.approx(
        {"a": math.e / (math.e + 1), "c": 1 / (math.e + 1), "b": 0, "d": 0}
    )


def test_a_lone_tag_can_spread_to_its_neighbours():
    graph, tags = nx.path_graph(4), {"ransomware": {0: 1}}
    scores = streamd.topic_centrality(graph, attributes=tags, spread=1, sampler="edge", theta=2)
    expected = [math.e, math.e + 1, 2, 1]  # node 1 takes 1/2, the mean of nodes 0 and 2
    assert scores == pytest.approx({u: part / sum(expected) for u, part in enumerate(expected)})


def test_no_walk_goes_on_past_a_service():
    graph = nx.DiGraph([("a", "exchange"), ("exchange", "b")])
    graph.nodes["exchange"]["service"] = True
    risk = {"risk": {"a": 1, "exchange": 1}}
    assert streamd.topic_centrality(graph, attributes=risk, theta=0, end="in")["b"] == 0.5


@pytest.mark.parametrize(
    ("measures", "options", "complaint"),
    [
        (["influence"], {"target": 1}, "strictly between -1 and 1"),
        (["topic"], {"target": 7}, "strictly between"),
        (["influence", "trust"], {"target": [-0.5, 0.5]}, "those means together"),
        (["trust"], {"theta": [1, 2]}, "one for each of: trust"),
        (["trust"], {"theta": 1, "target": 0}, "not both"),
        (["trust"], {"theta": 1e308}, "too large"),
        (["topic"], {"topic": "fraud"}, "choose from 'risk'"),
        (["topic"], {"topic": "lone", "attributes": {"lone": {0: 1}}}, "nothing to twist"),
    ],
)
def test_impossible_requests_are_refused(measures, options, complaint):
    with pytest.raises(InputError, match=complaint):
        centrality(signed_graph(0), measures, **options)


def test_signed_measures_need_both_signs_and_a_topic_needs_attributes():
    with pytest.raises(InputError, match="no negative one"):
        streamd.trust_centrality(nx.path_graph(3))
    with pytest.raises(InputError, match="no positive one"):
        streamd.influence_centrality(nx.Graph([(0, 1, {"weight": -1})]))
    with pytest.raises(InputError, match="needs node attributes"):
        streamd.topic_centrality(nx.path_graph(3))
