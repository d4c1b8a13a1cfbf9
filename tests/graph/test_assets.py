from dataclasses import replace

import pytest

from connectors.assets import ZERO_ADDRESSES
from connectors.events import EventBatch, Kind
from streamd.graph.layout import SERVICE, WATCHED
from streamd.graph.window import Graph
from tests.graph.test_window import saved

TOKEN, ZERO = "0x" + "12" * 20, ZERO_ADDRESSES[0]


def batch(*rows, **columns):
    source, target, weight = zip(*rows, strict=True)
    edges = EventBatch.of_edges(source, target, weight, **columns)
    return replace(edges, unit="ETH", assets={"EUR": "EUR"})


@pytest.fixture(params=["live", "restored"])
def graph(request):
    graph = Graph()
    graph.apply(
        batch(
            ("a", "b", 1),
            ("a@EUR", "b@EUR", 20),
            ("b@EUR", "c@EUR", 5),
            (f"{ZERO}@{TOKEN}", f"a@{TOKEN}", 300),
            ("a@example.com", ZERO, 4000),
        )
    )
    return graph if request.param == "live" else Graph.restore(saved(graph))


def flagged(graph, flag):
    transfers = graph.all_transfers()
    nodes = sorted({*transfers.source.tolist(), *transfers.target.tolist()})
    return {name for name, on in zip(graph.names(nodes), graph.flags(nodes) & flag) if on}  # noqa: B905


def test_assets_are_never_added(graph):
    assert graph.weight == 4001
    assert graph.totals_by_asset() == {"": 4001, TOKEN: 300, "EUR": 25}


def test_a_name_tells_its_unit_and_an_email_address_is_no_asset(graph):
    names = ["a", "a@EUR", f"a@{TOKEN}", "a@example.com"]
    assert [*map(graph.unit_of, names)] == ["ETH", "EUR", "units of 0x1212…1212", "ETH"]
    assert [*map(graph.address_of, names)] == ["a", "a", "a", "a@example.com"]
    assert graph.in_every_asset(["a"]) == ["a", f"a@{TOKEN}", "a@EUR"]
    assert graph.for_every_asset({"c": 2.0}) == {"c": 2.0, "c@EUR": 2.0}


def test_a_mark_covers_every_asset_now_and_later(graph):
    graph.mark(["a", "d"], WATCHED)
    graph.apply(batch(("d@EUR", "e@EUR", 1)))
    assert flagged(graph, WATCHED) == {"a", "a@EUR", f"a@{TOKEN}", "d@EUR"}
    graph.mark(["a", "d"], WATCHED, on=False)
    assert not flagged(graph, WATCHED)


def test_the_zero_address_is_a_service_whatever_the_lists_say(graph):
    assert flagged(graph, SERVICE) == {ZERO, f"{ZERO}@{TOKEN}"}
    graph.mark([ZERO], SERVICE, on=False)
    assert flagged(graph, SERVICE) == {ZERO, f"{ZERO}@{TOKEN}"}


def test_a_retraction_takes_back_one_transfer_which_may_then_come_again():
    graph = Graph()
    graph.apply(batch(("a", "b", 5), ("a", "b", 5), ("a", "b", 7), id=["1", "2", ""]))
    for _ in range(2):  # delivered twice
        graph.apply(batch(("a", "b", 0), ("a", "b", 7), id=["1", ""], kind=Kind.RETRACT))
        assert [(t.weight, t.id) for t in graph.describe(graph.all_transfers())] == [(5, "2")]
    graph.apply(batch(("a", "b", 5), id=["1"]))
    assert graph.weight == 10
