import random

import networkx as nx
import numpy as np
import pytest

from streamd.communities.circulation import circulation_of
from streamd.communities.interior import Interior
from streamd.detectors.detector import DetectorContext
from streamd.detectors.round_trips import CycleSettings, RoundTrips
from streamd.graph.layout import NO_SERVICE, SERVICE
from tests.support.graphs import graph_of, names, ring, transaction


def search_of(graph, **settings):
    return RoundTrips(CycleSettings(**settings), DetectorContext(graph, known=None, screen=None))


def cycles_in(graph, **settings):
    found = search_of(graph, **settings).ending_in(0, graph.log_end)
    return {frozenset(graph.names(nodes)) for nodes in found}


def listed_cycles(transfers, fits):
    """Every rotation of every simple cycle of three or more hops whose hops fit one another."""
    graph = nx.DiGraph([(a, b, {"hop": (w, t)}) for a, b, w, t in transfers])
    for cycle in nx.simple_cycles(graph):
        edges = list(nx.utils.pairwise(cycle, cyclic=True))
        for start in range(len(cycle) if len(cycle) >= 3 else 0):
            hops = edges[start:] + edges[:start]
            if all(fits(*pair) for pair in nx.utils.pairwise(graph.edges[e]["hop"] for e in hops)):
                yield frozenset(cycle), hops[-1]


def random_transfers(seed, edges):
    draw = random.Random(seed)
    pairs = nx.gnm_random_graph(8, edges, seed=seed, directed=True).edges
    transfers = [
        (str(a), str(b), draw.choice([100, 98, 96, 90]), draw.randrange(4)) for a, b in pairs
    ]
    return sorted(transfers, key=lambda transfer: transfer[3])


def test_a_transfer_ends_a_cycle_exactly_when_listing_all_cycles_says_so():
    total = 0
    for seed in range(60):
        transfers = random_transfers(seed, 30)
        graph = graph_of(transfers)
        search = search_of(graph, max_ambiguity=10_000, max_chance=1e9)
        listed = set(
            listed_cycles(transfers, lambda a, b: 0.95 <= b[0] / a[0] <= 1.01 and a[1] <= b[1])
        )
        for row, (a, b, _, _) in enumerate(transfers):
            found = {frozenset(graph.names(c)) for c in search.ending_in(row, row + 1)}
            expected = {cycle for cycle, last in listed if last == (a, b)}
            assert found <= expected
            assert bool(found) == bool(expected)
            total += len(found)
    assert total > 50


def test_money_circulates_only_along_a_cycle_forward_in_time():
    verdicts = []
    for seed in range(200):
        transfers = [(a, b, 1.0, t) for a, b, _, t in random_transfers(seed, 14)]
        graph = graph_of(transfers)
        flow = circulation_of(
            graph, Interior.of(graph, frozenset(map(str, range(8)))), np.zeros(8, bool)
        )
        has_cycle = any(listed_cycles(transfers, lambda a, b: a[1] <= b[1]))
        assert flow.circulates == (has_cycle and flow.returned >= 0.01)
        verdicts.append(flow.circulates)
    assert 30 < sum(verdicts) < 170


def test_returned_money_is_split_in_proportion():
    # b holds 10 of a's and 30 of c's, and pays half of it to a: 5 of the 40 put in come back.
    graph = graph_of([("a", "b", 10.0, 1), ("c", "b", 30.0, 2), ("b", "a", 20.0, 3)])
    flow = circulation_of(graph, Interior.of(graph, frozenset("abc")), np.zeros(3, bool))
    assert (flow.returned, flow.circulates) == (5 / 40, False)


@pytest.mark.parametrize(("hops", "found"), [(2, False), (3, True), (15, True), (16, False)])
def test_hop_limits(hops, found):
    members = names("r", hops)
    assert cycles_in(graph_of(ring(members, loss=0.03))) == (
        {frozenset(members)} if found else set()
    )


@pytest.mark.parametrize("broken", [{"loss": 0.06}, {"loss": -0.02}, {"step": -1}, {"step": 1e6}])
def test_no_cycle_without_conservation_and_time_order(broken):
    assert cycles_in(graph_of(ring(names("r", 5), **broken))) == set()


def test_a_block_need_not_be_in_spend_order():
    hops = ring(names("r", 6), step=0)
    random.Random(0).shuffle(hops)
    assert cycles_in(graph_of(hops)) == {frozenset(names("r", 6))}


def test_one_transaction_is_no_round_trip():
    assert cycles_in(graph_of(transaction("t", "abc", "abc"))) == set()


def test_a_cycle_is_found_through_a_hub_only_if_a_tag_says_that_it_is_no_service():
    draw = random.Random(0)
    noise = [(*draw.sample(["hub", f"c{n % 5000}"], 2), draw.random(), n) for n in range(100_000)]
    hops = ring(["a", "b", "hub", "d"], start=50_000, step=300)
    graph = graph_of(sorted(noise + hops, key=lambda transfer: transfer[3]))
    assert cycles_in(graph) == set()
    graph.mark(["hub"], NO_SERVICE)
    assert cycles_in(graph) == {frozenset(["a", "b", "hub", "d"])}
    graph.mark(["hub"], SERVICE)
    assert cycles_in(graph) == set()


def test_equal_amounts_everywhere_prove_nothing():
    assert (
        cycles_in(graph_of([(a, b) for a in names("n", 14) for b in names("n", 14) if a != b]))
        == set()
    )


def test_cycles_that_chance_explains_are_left_out_and_a_quick_one_among_them_is_not():
    draw, people = random.Random(0), names("p", 60)
    noise = [(*draw.sample(people, 2), draw.uniform(90, 110), 60.0 * n) for n in range(500)]
    quick = ring(people[:4], start=15_001, amount=5000, step=5)
    graph = graph_of(sorted(noise + quick, key=lambda transfer: transfer[3]))
    assert len(cycles_in(graph, max_chance=1e9)) > 5
    assert frozenset(people[:4]) in cycles_in(graph) and len(cycles_in(graph)) <= 2
