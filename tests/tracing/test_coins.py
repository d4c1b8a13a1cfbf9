"""Traces by the coin rule, against arithmetic and an oracle that follows each output."""

from itertools import pairwise
from random import Random

import pytest
from pytest import approx

import streamd
from streamd.graph.layout import SERVICE
from streamd.tracing.follow import follow_money
from tests.alerts.scenes import batch_of
from tests.support.environment import data_file
from tests.tracing.ledgers import (
    FEES,
    NO_ADDRESS,
    Ledger,
    Oracle,
    random_ledger,
    read_transactions,
    write_log,
)


def resting(trace):
    return {holding.node: holding.amount for holding in trace.holdings if holding.amount > 0}


@pytest.fixture
def graph_of(tmp_path):
    return lambda transactions: streamd.read_graph(write_log(tmp_path / "log.jsonl", transactions))


def agrees(trace, expected):
    total = sum(expected.values())
    assert trace.total == approx(total, rel=1e-9)
    assert resting(trace) == approx(expected, rel=1e-6, abs=1e-12 * total)
    assert sum(holding.share for holding in trace.holdings) == approx(1 if total else 0, abs=1e-9)
    assert (trace.rule, trace.unfollowed, trace.truncated) == ("coins", 0, False)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("esplora/mainnet_8131.jsonl.gz", 100),
        ("core/block_215049_v3.json", 50),
        ("core/block_361582_v3.json", 50),
    ],
)
def test_traces_in_real_blocks_agree_with_the_oracle(name, count):
    path = data_file(f"bitcoin/{name}")
    oracle, graph, random = Oracle(read_transactions(path)), streamd.read_graph(path), Random(1)
    spent_on = {coin.spends[0] for tx in oracle.by_id.values() for coin in tx.inputs}
    parents = [tx for tx in oracle.by_id.values() if tx.id in spent_on]
    deep = sorted({coin.address for tx in parents for coin in tx.inputs})
    origins = random.sample(deep, count * 4 // 5) + random.sample(sorted(oracle.paying), count // 5)
    hops = 0
    for origin in origins:
        trace = follow_money(graph, origin)
        agrees(trace, oracle.trace(origin))
        hops += any(holding.hops > 1 for holding in trace.holdings)
        payee = next((h.node for h in trace.holdings if h.node in oracle.paid), origin)
        agrees(follow_money(graph, payee, backwards=True), oracle.trace(payee, backwards=True))
    assert hops > count / 2


@pytest.mark.parametrize("seed", range(10))
def test_reused_addresses_and_shuffled_lines_change_nothing(graph_of, seed):
    random = Random(seed)
    transactions = random_ledger(random, 80).transactions
    graph, oracle = graph_of(random.sample(transactions, 80)), Oracle(transactions)
    graph.mark(["n1"], SERVICE)
    for backwards in (False, True):
        trace = follow_money(graph, "n0", backwards=backwards)
        agrees(trace, oracle.trace("n0", backwards, stops={"n1"}))
        for holding in trace.holdings:
            ends = (holding.path[0].source, holding.path[-1].target)
            assert ends == ((holding.node, "n0") if backwards else ("n0", holding.node))
            for before, after in pairwise(holding.path):
                parents = {coin.spends[0] for coin in oracle.by_id[after.id].inputs}
                assert before.target == after.source
                assert before.id in parents or before.id == after.id


def test_a_coin_is_not_mixed_with_others_at_its_address(graph_of):
    ledger = Ledger()
    ledger.pay([ledger.coin("saver", 9)], ("hop", 9))
    ledger.pay(ledger.pay([ledger.coin("thief", 1)], ("hop", 1)), ("exchange", 0.9))
    graph = graph_of(ledger.transactions)
    assert resting(follow_money(graph, "thief")) == approx({"exchange": 0.9, FEES: 0.1})
    assert resting(follow_money(graph, "exchange", backwards=True)) == approx({"thief": 0.9})


def test_change_to_the_origin_is_no_payment_and_a_burnt_output_is_a_row(graph_of):
    ledger = Ledger()
    _, change = ledger.pay([ledger.coin("w", 10)], ("a", 1), ("w", 8.9))
    ledger.pay([change], ("b", 2), (None, 0.5), ("w", 6.4))
    trace = follow_money(graph_of(ledger.transactions), "w")
    assert trace.total == approx(3.6)
    assert resting(trace) == approx({"a": 1, "b": 2, NO_ADDRESS: 0.5, FEES: 0.1})


def test_spending_orders_coins_whatever_their_stamps_say(graph_of):
    ledger = Ledger()
    coins = ledger.pay([ledger.coin("a", 1)], ("b", 1), time=1_700_000_000)
    coins = ledger.pay(coins, ("c", 1), time=1_699_999_880)
    ledger.pay(coins, ("a", 1), time=1_700_000_600)
    (home, *_) = follow_money(graph_of(ledger.transactions), "a").holdings
    assert (home.node, home.share, home.hops) == ("a", 1, 3)
    assert [step.target for step in home.path] == ["b", "c", "a"]


def test_a_span_leaves_the_money_where_it_was_at_its_end(graph_of):
    ledger = Ledger()
    ledger.pay([ledger.coin("w", 5)], ("old", 5), time=1000)
    ledger.pay(ledger.pay([ledger.coin("w", 1)], ("a", 1), time=2000), ("b", 1), time=3000)
    graph = graph_of(ledger.transactions)
    assert resting(follow_money(graph, "w", since=2000, until=2999)) == {"a": 1}
    assert resting(follow_money(graph, "b", since=2001, backwards=True)) == {"a": 1}


def test_a_coin_joins_the_pool_of_an_address_that_pays_without_coins(graph_of):
    ledger = Ledger()
    ledger.pay([ledger.coin("x", 3)], ("a", 3), time=1000)
    ledger.pay([ledger.coin("w", 2)], ("a", 1), ("kept", 1), time=2000)
    graph = graph_of(ledger.transactions)
    graph.apply(batch_of([("a", "b", 2, 3000)]))
    trace = follow_money(graph, "w")
    assert (resting(trace), trace.rule) == (approx({"kept": 1, "a": 0.5, "b": 0.5}), "both")
    assert [step.id for h in trace.holdings if h.node == "b" for step in h.path] == [
        "t2",
        "a>b@3000",
    ]


def test_coins_past_the_work_bound_stay_where_they_were_last_seen(graph_of):
    ledger = Ledger()
    coins = [ledger.coin("w", 1)]
    for hop in range(300):
        coins = ledger.pay(coins, (f"a{hop}", 1))
    graph = graph_of(ledger.transactions)
    assert resting(follow_money(graph, "w")) == {"a299": 1}
    bounded = follow_money(graph, "w", max_work=200)
    assert (bounded.truncated, bounded.holdings[0].share, bounded.holdings[0].end) == (
        True,
        1,
        "limit",
    )


def test_coins_are_followed_through_a_likely_service_which_the_trace_names(graph_of):
    ledger = Ledger()
    ledger.pay([ledger.coin("busy", 1000)], *[(f"customer{n}", 1) for n in range(1000)])
    ledger.pay(ledger.pay([ledger.coin("w", 1)], ("busy", 1)), ("stranger", 1))
    trace = follow_money(graph_of(ledger.transactions), "w")
    assert (resting(trace), trace.through_services) == ({"stranger": 1}, ("busy",))


@pytest.mark.parametrize("max_work", [7, 40, 150])
def test_payments_past_the_work_bound_still_count_as_paid(graph_of, max_work):
    ledger = Ledger()
    for n in range(50):
        ledger.pay([ledger.coin("w", 3)], (f"a{n}", 2), (f"b{n}", 1))
    trace = follow_money(graph_of(ledger.transactions), "w", max_work=max_work)
    assert (trace.total, trace.truncated) == (approx(150), True)
    assert 0 < trace.unfollowed == approx(1 - sum(resting(trace).values()) / 150)
