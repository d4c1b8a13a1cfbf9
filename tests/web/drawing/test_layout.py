import math
import random
from itertools import combinations, pairwise

import pytest

from streamd.findings.records import Transfer
from streamd.web.drawing.builder import MAX_NODES, DrawingBuilder, summed
from streamd.web.drawing.layout import lay_out, place_around
from streamd.web.labels import LabelledAddress
from streamd.web.subgraph import Subgraph


def closest(places):
    return min(math.dist(a, b) for a, b in combinations(places.values(), 2))


@pytest.mark.parametrize("size", [3, 7, 15, 30])
def test_a_ring_is_a_regular_polygon_in_its_own_order(size):
    names = random.Random(size).sample([str(n) for n in range(size)], size)
    links = list(pairwise([*names, names[0]]))
    places = lay_out(sorted(names), links)
    sides = [math.dist(places[source], places[target]) for source, target in links]
    assert sides == pytest.approx([closest(places)] * size)


def test_money_that_only_moves_on_runs_left_to_right():
    links = [("in", mule) for mule in "abc"] + [(mule, "out") for mule in "abc"] + [("in", "out")]
    places = lay_out(["out", "a", "b", "c", "in"], links)
    assert all(places[source][0] < places[target][0] for source, target in links)


@pytest.mark.parametrize("seed", range(30))
def test_no_two_nodes_share_a_place(seed):
    chance = random.Random(seed)
    names = [str(n) for n in range(chance.randint(2, MAX_NODES))]
    links = [tuple(chance.sample(names, 2)) for _ in range(chance.randint(0, 2 * len(names)))]
    assert closest(lay_out(names, links)) > 0.1


def test_neighbours_take_free_places_and_move_nothing():
    places = lay_out("abcd", list(pairwise("abcda")))
    before = dict(places)
    for centre in "abcd":
        place_around(places, centre, [f"{centre}{n}" for n in range(12)])
    assert before.items() <= places.items()
    assert len(places) == 52
    assert closest(places) >= 0.69


def test_a_large_finding_keeps_its_heaviest_nodes_and_counts_the_rest():
    transfers = [Transfer("hub", str(n), n, 0) for n in range(1, 201)]
    hub = Subgraph("address", "hub", transfers[0], ["hub"], transfers)
    drawing = DrawingBuilder(hub, summed(transfers)).build(
        lambda name: LabelledAddress(name, "", watched=False), lambda names: {}
    )
    assert {edge.mainstat for edge in drawing.edges} == set(range(202 - MAX_NODES, 201))
    assert drawing.nodes_left_out == drawing.edges_left_out == 201 - MAX_NODES
    assert drawing.edges[0].thickness < drawing.edges[-1].thickness <= 6
