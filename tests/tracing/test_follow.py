"""The trace in time, against arithmetic and a simulation of coloured money."""

from itertools import pairwise
from random import Random

import numpy as np
import pytest
from pytest import approx

from connectors.arrays import strings
from connectors.errors import InputError
from connectors.events import EventBatch, Kind
from streamd.graph.layout import SERVICE
from streamd.tracing.follow import follow_money
from tests.alerts.scenes import batch_of, coloured_money, graph_of, random_rows


def resting(trace):
    return {holding.node: holding.amount for holding in trace.holdings if holding.amount > 1e-9}


def follow(rows, origin="w", **options):
    return follow_money(graph_of(rows), origin, **options)


def test_money_cannot_leave_before_it_arrives():
    assert resting(follow([("a", "b", 5, 1), ("w", "a", 5, 2)])) == {"a": 5}


def test_a_payment_carries_the_traced_share_of_the_balance():
    trace = follow([("x", "a", 30, 1), ("w", "a", 10, 2), ("a", "b", 20, 3)])
    assert resting(trace) == approx({"a": 5, "b": 5})
    assert [transfer.id for transfer in trace.holdings[1].path] == ["w>a@2", "a>b@3"]


def test_change_paid_to_oneself_shows_a_larger_balance():
    trace = follow([("w", "a", 10, 1), ("a", "b", 10, 2), ("a", "a", 90, 2)])
    assert resting(trace) == approx({"a": 9, "b": 1})


def test_transfers_with_one_timestamp_may_come_in_any_order():
    assert resting(follow([("b", "c", 4, 7), ("a", "b", 4, 7), ("w", "a", 4, 7)])) == {"c": 4}


def test_a_loop_within_one_timestamp_ends_and_loses_nothing():
    trace = follow([("w", "a", 1e-3, 0), ("a", "b", 1e6, 0), ("b", "a", 1e6, 0)])
    assert sum(holding.share for holding in trace.holdings) == approx(1)


@pytest.mark.parametrize("seed", range(20))
def test_both_directions_agree_with_coloured_money(seed):
    random = Random(seed)
    rows = random_rows(random, 120, 12)
    pots, income = coloured_money(rows, "n0")
    graph = graph_of(random.sample(rows, len(rows)))
    forwards = follow_money(graph, "n0", min_share=0, max_hops=200)
    backwards = follow_money(graph, "n0", min_share=0, max_hops=200, backwards=True)
    ends = {name: pot["n0"] for name, pot in pots.items()} | {"n0": income["n0"]}
    for trace, expected in ((forwards, ends), (backwards, income)):
        amounts = {holding.node: holding.amount for holding in trace.holdings}
        for name in {*amounts, *expected}:
            assert amounts.get(name, 0) == approx(expected.get(name, 0), abs=1e-6)
        for holding in (holding for holding in trace.holdings if holding.node != "n0"):
            ends_of_path = (holding.path[0].source, holding.path[-1].target)
            assert ends_of_path == (
                (holding.node, "n0") if trace.backwards else ("n0", holding.node)
            )
            assert all(a.target == b.source and a.time < b.time for a, b in pairwise(holding.path))


def test_a_relay_passes_everything_on_and_is_no_stop():
    graph = graph_of([("x", "w", 1, 0)])
    rows = batch_of(
        [("w", "tx:1", 1, 1), ("y", "tx:1", 3, 1), ("tx:1", "a", 2.9, 1), ("tx:1", "b", 1, 1)]
    )
    one = rows.slice(0, 1)
    graph.apply(
        EventBatch(
            np.array([Kind.COINJOIN], np.uint8), one.time, strings(["1"]), one.height, one.block,
            np.array([0, 4]), rows.source, rows.target, rows.weight,
        )
    )  # fmt: skip
    trace = follow_money(graph, "w")
    assert resting(trace) == approx({"a": 2.9 / 3.9, "b": 1 / 3.9})
    assert [(holding.hops, len(holding.path)) for holding in trace.holdings] == [(1, 2), (1, 2)]
    assert resting(follow_money(graph, "b", backwards=True)) == approx({"x": 0.25, "y": 0.75})


def test_services_hubs_and_the_hop_limit_end_a_trace():
    chain = [("w", "a", 1, 1), ("a", "b", 1, 2), ("z", "b", 1, 2), ("b", "c", 2, 3)]
    graph = graph_of(chain)

    def end(**options):
        holding = follow_money(graph, "w", **options).holdings[0]
        return holding.node, holding.share, holding.end

    assert end() == ("c", 1, "")
    assert end(max_hops=1) == ("a", 1, "limit")
    assert end(hub_transfers=2) == ("b", 1, "hub")
    graph.mark(["b", "w"], SERVICE)
    assert end() == ("b", 1, "service")


def test_what_the_bounds_leave_out_is_accounted_for():
    graph = graph_of(random_rows(Random(1), 3000, 300))
    bounded, coarse = (
        follow_money(graph, "n0", max_work=200),
        follow_money(graph, "n0", min_share=0.02),
    )
    assert bounded.truncated and not coarse.truncated and coarse.unfollowed > 0
    for trace in (bounded, coarse):
        assert sum(holding.share for holding in trace.holdings) + trace.unfollowed == approx(1)


def test_payments_that_the_work_bound_never_reaches_count_as_unfollowed():
    loop = [("a", "b", 1e6, 1), ("b", "a", 1e6, 1)]
    trace = follow([("w", "a", 1, 1), *loop, ("w", "late", 3, 2), ("w", "w", 9, 2)], max_work=20)
    assert (trace.truncated, trace.total, trace.unfollowed) == (True, 4, 0.75)


def test_a_span_and_a_limit():
    rows = [("w", "old", 9, 1), ("w", "a", 4, 5), ("a", "b", 3, 6), ("a", "bad", -5, 7)]
    trace = follow([*rows, ("b", "late", 3, 9), ("w", "late", 1, 9)], since=5, until=8, limit=1)
    assert (trace.total, trace.reached, resting(trace), trace.rule) == (4, 2, {"b": 3}, "pooling")
    assert resting(follow(rows, "b", backwards=True, since=6)) == {"a": 3}


def test_an_address_that_never_paid_has_an_empty_trace():
    assert follow([("a", "w", 1, 1)]).holdings == ()


def test_an_unknown_address_is_refused():
    with pytest.raises(InputError, match='"w" has no transfer'):
        follow([("a", "b", 1, 1)])


def test_an_origin_with_more_transfers_than_the_work_bound_has_paid_them_all():
    trace = follow([("w", f"a{n}", 1, n) for n in range(100)], max_work=30)
    assert (trace.total, trace.truncated) == (100, True)
    assert trace.unfollowed == approx(1 - sum(resting(trace).values()) / 100) and trace.unfollowed
