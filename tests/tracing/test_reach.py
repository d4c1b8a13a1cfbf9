"""Paths between two addresses and screening, against arithmetic and the oracles."""

import math
from itertools import pairwise
from random import Random

import pytest
from pytest import approx

import streamd
from connectors.errors import InputError
from connectors.span import Span
from streamd.graph.layout import SERVICE
from streamd.tracing.reach import find_paths
from streamd.tracing.screening import Screener
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Watchlist
from tests.alerts.scenes import coloured_money, graph_of, random_rows
from tests.tracing.ledgers import Ledger, Oracle, random_ledger, write_log

DIAMOND = [
    *(("a", "left", 6, 1), ("a", "right", 3, 2), ("a", "away", 1, 2)),
    *(("left", "c", 6, 3), ("c", "other", 3, 4), ("right", "c", 3, 5), ("c", "b", 4, 6)),
]


def routes(paths):
    return {" ".join(step.target for step in path.transfers): path.amount for path in paths}


def test_routes_that_meet_are_told_apart_by_what_was_left_of_each():
    found = find_paths(graph_of(DIAMOND), "a", "b")
    assert routes(found.paths) == approx({"left c b": 2, "right c b": 2})
    assert [step.id for step in found.paths[0].transfers] == ["a>left@1", "left>c@3", "c>b@6"]
    assert found.summary == "Yes: 4, 40% of the 10 that a paid, reached b."


def test_a_payment_before_the_money_came_is_a_plain_no():
    found = find_paths(graph_of([("c", "b", 1, 1), ("a", "c", 1, 2)]), "a", "b")
    assert (found.amount, found.paths) == (0, ())
    assert found.summary == "No: none of the 1 that a paid reached b."


def test_a_no_says_what_was_not_searched():
    graph = graph_of(DIAMOND)
    graph.mark(["left"], SERVICE)
    found = find_paths(graph, "a", "b", until=5)
    assert (found.amount, found.limits.at_services) == (0, approx(0.6))
    assert "until 1970-01-01 00:00:05 UTC; 60% was not followed through tag" in found.limits.summary
    assert "stopped after 4 transfers" in find_paths(graph, "a", "b", max_work=4).limits.summary


def test_money_counts_once_however_often_it_returns():
    laps = [("a", "b", 5, 0)] + [(*("bc" if t % 2 else "cb"), 5, t) for t in range(1, 9)]
    assert find_paths(graph_of(laps), "a", "b").amount == 5


def test_unknown_and_equal_addresses_are_refused():
    for target, reason in (("nobody", "has no transfer"), ("a", "two different")):
        with pytest.raises(InputError, match=reason):
            find_paths(graph_of(DIAMOND), "a", target)


@pytest.mark.parametrize("seed", range(6))
def test_all_paths_by_coins_add_up_to_what_the_oracle_delivers(tmp_path, seed):
    transactions = random_ledger(Random(seed), 25, names=8).transactions
    graph = streamd.read_graph(write_log(tmp_path / "log.jsonl", transactions))
    found, oracle = find_paths(graph, "n0", "n1", limit=2000), Oracle(transactions)
    assert found.amount == approx(oracle.trace("n0", stops={"n1"})["n1"])
    assert sum(path.amount for path in found.paths) == approx(found.amount)
    expected = oracle.trace("n1", backwards=True, stops={"n0", "n2"})
    screened = screen(graph, "n1", "n0", "n2")
    assert screened.total == approx(sum(expected.values()))
    assert {source.node: source.amount for source in screened.sources} == approx(
        {name: expected[name] for name in ("n0", "n2") if name in expected}
    )


@pytest.mark.parametrize("seed", range(6))
def test_all_pooled_paths_add_up_and_run_forwards_in_time(seed):
    rows = [row for row in random_rows(Random(seed), 40, 7) if row[0] != "n1"]
    found = find_paths(graph_of(rows), "n0", "n1", limit=2000)
    assert found.amount == approx(coloured_money(rows, "n0")[0]["n1"]["n0"], abs=1e-4)
    assert sum(path.amount for path in found.paths) == approx(found.amount)
    for path in found.paths:
        assert all(a.target == b.source and a.time < b.time for a, b in pairwise(path.transfers))


def screen(graph, name, *risky, since=-math.inf, **more):
    watchlist = Watchlist(WatchSettings(addresses=risky))
    watchlist.mark(graph)
    return Screener(graph, watchlist, **more).address(name, Span(since))


def test_screening_names_each_risky_source_with_its_share_and_paths():
    graph = graph_of([*DIAMOND, ("thief", "b", 1, 7), ("clean", "b", 5, 8)])
    found = screen(graph, "b", "a", "thief")
    assert [(s.node, s.amount, s.share, s.hops) for s in found.sources] == [
        ("a", approx(4), approx(0.4), 3),
        ("thief", 1, 0.1, 1),
    ]
    assert routes(found.sources[0].paths) == approx({"left c b": 2, "right c b": 2})
    assert found.summary == "5, 50% of the 10 that b received, came from 2 risky addresses."
    assert [it.node for it in screen(graph, "b", "a", "thief", since=7).sources] == ["thief"]
    assert screen(graph, "thief", "thief").summary == "thief is listed as watched."


def test_the_many_inputs_of_one_sweep_are_one_path(tmp_path):
    ledger = Ledger()
    ledger.pay([ledger.coin("w", n) for n in range(1, 11)], ("a", 20), ("a", 24), ("b", 11))
    graph = streamd.read_graph(write_log(tmp_path / "log.jsonl", ledger.transactions))
    for (path,) in (screen(graph, "a", "w").sources[0].paths, find_paths(graph, "w", "a").paths):
        assert (path.amount, path.transfers[0].weight) == approx((44, 44))


def test_a_search_that_cannot_see_all_still_finds_what_is_near():
    noise = [row for row in random_rows(Random(1), 3000, 300) if "n0" not in row[:2]]
    early = [("w", "n0", 1, -1)]
    graph = graph_of([*early, *noise, ("n1", "n0", 5, 3000)])
    found = screen(graph, "n0", "w", max_work=2000)
    assert [(source.node, source.amount) for source in found.sources] == [("w", 1)]
    assert found.limits.unfollowed > 0 and not found.limits.truncated
    assert "too finely split" in found.limits.summary
