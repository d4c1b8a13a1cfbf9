"""Who holds watched money, tick by tick, against the oracles of both rules."""

from itertools import pairwise
from random import Random

import numpy as np
import pytest
from pytest import approx

from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.graph.layout import HELD
from tests.alerts.scenes import DAY, Scene, batch_of, coloured_money, random_rows
from tests.support.environment import data_file
from tests.tracing.ledgers import FEES, Ledger, Oracle, random_ledger, read_transactions

EXACT = {"watch.addresses": ["n0"], "watch.min_share": 0, "watch.max_hops": 200}
W = {"watch.addresses": ["w"]}


def tracked(scene):
    return np.count_nonzero(scene.graph.adjacency.nodes["flags"] & HELD)


@pytest.mark.parametrize("seed", range(8))
def test_pools_agree_with_coloured_money_however_the_ticks_fall(seed):
    random = Random(seed)
    rows, scene = random_rows(random, 150, 15), Scene(EXACT)
    for start, stop in pairwise([0, *sorted(random.sample(range(1, 150), 30)), 150]):
        scene.tick(*rows[start:stop])
    expected = {name: pot["n0"] for name, pot in coloured_money(rows, "n0")[0].items()}
    assert scene.held(expected) == approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_coins_agree_with_the_oracle_across_ticks_restarts_and_a_short_window(seed):
    random = Random(seed)
    transactions = random_ledger(random, 80).transactions
    scene = Scene(EXACT, window=3000)
    for start, stop in pairwise([0, *sorted(random.sample(range(1, 80), 40)), 80]):
        scene.mine(*transactions[start:stop])
        if random.random() < 0.2:
            scene.restart()
    expected = Oracle(transactions).trace("n0")
    assert scene.case().figures["fees"] == approx(expected.pop(FEES))
    expected.pop("n0", None)
    assert scene.held(expected) == approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_restarts_change_no_alert_even_as_the_table_is_thinned_and_the_window_slides(seed):
    rows = random_rows(Random(seed), 600, 60)
    settings = {"watch.addresses": ["n0", "n1", "n2"], "watch.max_tracked": 40}
    settings |= {"rules.exposure.cooldown": "5s", "rules.exposure.min_share": 0.02}
    steady, restarted = Scene(settings, window=90), Scene(settings, window=90)
    seen = []
    for start in range(0, len(rows), 10):
        news = [scene.tick(*rows[start : start + 10]) for scene in (steady, restarted)]
        assert news[0] == news[1]
        seen += news[0]
        restarted.restart()
        assert tracked(steady) <= 83
    assert steady.monitor.open_alerts() == restarted.monitor.open_alerts()
    assert steady.evidence == restarted.evidence
    assert {"firing", "resolved"} == {alert.status for alert in seen if alert.name == "exposure"}


def test_laps_of_a_ring_do_not_add_up():
    scene = Scene(W)
    scene.tick(("w", "a", 5, 0), ("w", "elsewhere", 95, 0))
    for time in range(1, 13):
        assert scene.tick(("abc"[(time - 1) % 3], "abc"[time % 3], 5, time)) == []
    assert [scene.monitor.exposure_of(name)[0].received for name in "abc"] == [5, 5, 5]


def test_the_path_outlives_the_window():
    scene = Scene(W, window=DAY)
    scene.tick(("w", "a", 1, 0))
    scene.tick(("x", "y", 1, 50 * DAY))
    scene.tick(("a", "b", 1, 90 * DAY))
    assert [transfer.id for transfer in scene.case().evidence] == ["w>a@0", f"a>b@{90 * DAY}"]
    assert scene.whole(scene.case()) == list(scene.case().evidence)


def test_only_the_stolen_coin_carries_exposure_even_after_the_window():
    ledger, scene = Ledger(), Scene(W, window=DAY)
    saved = ledger.pay([ledger.coin("saver", 9)], ("hop", 9))
    stolen = ledger.pay([ledger.coin("w", 1)], ("hop", 1))
    ledger.pay(saved, ("shop", 9), time=1_700_000_000 + 5 * DAY)
    ledger.pay(stolen, ("exchange", 0.9), time=1_700_000_000 + 6 * DAY)
    for transaction in ledger.transactions:
        scene.mine(transaction)
    assert scene.held(["hop", "shop", "exchange"]) == approx({"hop": 0, "shop": 0, "exchange": 0.9})


def test_coins_and_pools_hand_over_and_the_alert_says_so():
    ledger, scene = Ledger(), Scene(W)
    ledger.pay([ledger.coin("w", 1), ledger.coin("x", 3)], ("a", 4))
    scene.mine(*ledger.transactions)
    scene.tick(("a", "b", 2, 1_800_000_000))
    assert scene.held("ab") == approx({"a": 0.5, "b": 0.5})
    assert "by pooling elsewhere" in scene.case().remarks[0]


def test_watching_starts_with_what_was_paid_within_the_window():
    scene = Scene({"watch.addresses": ["other"]}, window=DAY)
    scene.tick(("w", "expired", 7, 0))
    scene.tick(("w", "a", 4, 2 * DAY), ("a", "b", 3, 2 * DAY + 1))
    paid, case = scene.watch("w")
    assert (paid.summary, paid.severity) == ("Watched address w paid 4 to a.", "critical")
    assert (case.figures["amount"], scene.held("ab")) == (4, {"a": 1, "b": 3})
    assert scene.watch("w") == []
    assert scene.watch("v") == [] and tracked(scene) == 0
    assert scene.tick(("b", "c", 3, 2 * DAY + 2)) == []


@pytest.mark.parametrize("by_coins", [False, True])
def test_watching_a_mule_counts_its_money_once(by_coins):
    scene, ledger = Scene(W), Ledger()
    if by_coins:
        coins = ledger.pay(ledger.pay([ledger.coin("w", 10)], ("mule", 10)), ("a", 6), ("b", 4))
        ledger.pay(coins[:1], ("c", 6))
        scene.mine(*ledger.transactions)
    else:
        scene.tick(("w", "mule", 10, 1), ("mule", "a", 6, 2), ("mule", "b", 4, 2), ("a", "c", 6, 3))
    assert {alert.severity for alert in scene.watch("w", "mule")} == {"info"}
    assert (scene.case().figures["amount"], scene.case().figures["sources"]) == (10, 2)
    assert scene.held(["mule", *"abc"]) == {"mule": 0, "a": 0, "b": 4, "c": 6}
    assert len(scene.whole(scene.case())) == scene.case().figures["transfers"] == 4


def test_on_real_blocks_cases_add_up_and_depend_on_no_restart():
    transactions = read_transactions(data_file("bitcoin/core/block_215049_v3.json"))
    oracle = Oracle(transactions)
    watched = Random(1).sample(sorted(oracle.paying), 60)
    steady, restarted = (Scene({"watch.addresses": watched}) for _ in range(2))
    for start in range(0, len(transactions), 128):
        part = [tx._replace(height=start + 1) for tx in transactions[start : start + 128]]
        assert steady.mine(*part) == restarted.mine(*part)
        restarted.restart()
    assert steady.monitor.on_quiet(steady.graph.clock) == restarted.monitor.on_quiet(
        steady.graph.clock
    )
    assert steady.monitor.open_alerts() == restarted.monitor.open_alerts()
    cases = [alert for alert in steady.monitor.open_alerts() if alert.name == "exposure"]
    alone = [alert for alert in cases if alert.figures["sources"] == 1]
    assert len(alone) > 20 and len(cases) > len(alone)
    for alert in cases:
        assert len(steady.whole(alert)) == alert.figures["transfers"]
    for alert in alone:
        paid = sum(t.weight for t in steady.whole(alert) if t.source == alert.node)
        assert paid == approx(sum(oracle.trace(alert.node).values()))
        assert paid == approx(alert.figures["amount"]) or alert.node in oracle.trace(alert.node)


def test_the_engine_reports_a_newly_watched_past_and_ends_with_its_cases_up_to_date():
    rows = [("w", f"a{n}", 1, 0) for n in range(200)]
    engine = Engine(load_config())
    engine.ingest(batch_of(rows))
    engine.close_tick()
    assert not engine.tick_open
    engine.reconfigure(load_config(None, W), ())
    assert engine.tick_open
    assert {alert.name for alert in engine.close_tick().alerts} >= {"watchlist", "exposure"}
    engine.ingest(batch_of([("a0", "last", 1, 60)]))
    (case,) = [alert for alert in engine.close_tick().updates if alert.name == "exposure"]
    assert case.members[-1] == "last" and not engine.tick_open


def spent_together(payers, amounts):
    """A scene in which each watched payer has put 0.01 BTC into one transaction."""
    ledger, watched = Ledger(), [f"w{n}" for n in range(payers)]
    outputs = [(f"out{n}", amount) for n, amount in enumerate(amounts)]
    ledger.pay([ledger.coin(name, 0.01) for name in watched], *outputs)
    return ledger.transactions[0], {"watch.addresses": watched, "rules.watchlist.enabled": False}


def test_thousands_of_watched_addresses_that_spend_together_are_all_followed():
    transaction, settings = spent_together(2000, [20])
    scene = Scene(settings)
    scene.mine(transaction)
    figures = scene.case().figures
    assert (figures["amount"], figures["sources"]) == approx((20, 2000))
    assert scene.held(["out0"]) == approx({"out0": 20})


def test_a_transaction_too_wide_to_follow_keeps_its_amount_and_says_what_was_not_followed():
    transaction, settings = spent_together(21, [0.001 * n for n in range(1, 21)])
    scene = Scene(settings | {"watch.max_tracked": 100})  # too few for 21 times 20 holdings
    scene.mine(transaction)
    figures = scene.case().figures
    assert (figures["amount"], figures["sources"]) == approx((0.21, 21))
    assert scene.held(["out18", "out19"]) == approx({"out18": 0, "out19": 0.02})
    assert (scene.case().breakdown[-1].fate, scene.case().breakdown[-1].amount) == (
        "diluted",
        approx(0.19),
    )
    scene.mine(leaving=[transaction])
    assert scene.held(["out19"]) == {"out19": 0} and not scene.monitor.open_alerts()
