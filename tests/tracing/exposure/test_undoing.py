"""A replaced block or transaction takes back the exposure and the alerts that it caused."""

from random import Random

import pytest
from pytest import approx

from connectors.tags import Tag
from tests.alerts.scenes import Scene, brief
from tests.tracing.ledgers import FEES, Ledger, Oracle, random_ledger

W = {"watch.addresses": ["w"]}


def test_a_replaced_block_resolves_its_alerts_and_says_why():
    ledger, scene = Ledger(), Scene(W)
    ledger.pay([ledger.coin("w", 1)], ("a", 1), height=101, block="losing")
    ledger.pay([ledger.coin("x", 1)], ("y", 1), height=101, block="winning")
    fired = scene.mine(ledger.transactions[0])
    scene.restart()
    resolved = scene.mine(ledger.transactions[1])
    assert [alert.id for alert in resolved] == [alert.id for alert in fired] and len(fired) == 2
    assert {alert.resolution for alert in resolved} == {"Taken back: block 101 was replaced."}
    assert (scene.monitor.open_alerts(), scene.monitor.exposure_of("a")) == ([], ())


def test_a_transaction_in_both_blocks_keeps_its_alerts():
    ledger, scene = Ledger(), Scene(W)
    ledger.pay([ledger.coin("w", 1)], ("a", 1), height=101, block="losing")
    fired = scene.mine(*ledger.transactions)
    assert scene.mine(ledger.transactions[0]._replace(block="winning")) == []
    assert scene.monitor.open_alerts() == fired
    assert [len(scene.whole(alert)) for alert in fired] == [1, 1]


def test_a_replacement_by_fee_resolves_one_payment_and_pages_for_the_other():
    ledger, scene = Ledger(), Scene(W)
    coin = ledger.coin("w", 1)
    ledger.pay(ledger.pay([coin], ("a", 0.99)), ("b", 0.99))
    ledger.pay([coin], ("c", 0.9))
    *replaced, replacement = (tx._replace(height=None) for tx in ledger.transactions)
    scene.mine(*replaced)
    alerts = scene.mine(replacement)
    assert [state for _, state, _ in brief(alerts)] == [
        "resolved",
        "critical",
        "resolved",
        "warning",
    ]
    assert alerts[0].resolution == "Taken back: transaction t3 spent the same coin."
    assert (scene.case().members, scene.case().figures["fees"]) == (("w", "c"), approx(0.1))


def test_what_stands_stays_open_without_the_rest_and_its_coins_can_move_again():
    ledger, scene = Ledger(), Scene(W, [Tag("shop", category="exchange")])
    coins = ledger.pay([ledger.coin("w", 1)], ("a", 1), height=100)
    ledger.pay(coins, ("b", 1), height=101, block="losing")
    ledger.pay([ledger.coin("w", 2)], ("b", 2), height=101, block="losing")
    ledger.pay([ledger.coin("x", 1)], ("y", 1), height=101, block="winning")
    ledger.pay(coins, ("shop", 1), height=102, block="losing again")
    ledger.pay([ledger.coin("x", 1)], ("y", 1), height=102, block="winning again")
    first, *losing, winning, cashed, last = ledger.transactions
    fired = scene.mine(first) + scene.mine(*losing)
    assert scene.mine(winning) == []
    assert scene.monitor.open_alerts() == fired
    assert [[t.id for t in scene.whole(alert)] for alert in fired] == [["t1"], ["t1"]]
    assert brief(scene.mine(cashed)) == [("exposure", "critical", "w")]
    assert brief(scene.mine(last))[0] == ("exposure", "resolved", "w")
    assert scene.held(["a", "shop"]) == {"a": 1, "shop": 0}


def test_a_replaced_block_of_accounts_restores_pools_and_balances():
    scene = Scene(W)
    scene.tick(("x", "a", 30, 1), ("w", "a", 10, 2), block=(100, 1))
    scene.tick(("y", "a", 60, 3), ("a", "b", 50, 4), ("b", "c", 50, 5), block=(101, 2))
    assert scene.held("abc") == approx({"a": 5, "b": 0, "c": 5})
    assert scene.tick(("a", "d", 10, 6), block=(101, 3)) == []
    assert scene.held("abcd") == approx({"a": 7.5, "b": 0, "c": 0, "d": 2.5})
    assert scene.case().members == ("w", "a", "d")


@pytest.mark.parametrize("seed", range(12))
def test_after_a_fork_exposure_is_that_of_the_winning_chain_alone(seed):
    random = Random(seed)
    transactions = random_ledger(random, 60, names=6).transactions
    fork = random.choice(transactions[10:50]).height
    common = [tx for tx in transactions if tx.height < fork]
    losing = [tx._replace(block=f"losing {tx.height}") for tx in transactions if tx.height >= fork]
    winning, dropped = [], set()
    for tx in losing:
        if winning and (random.random() < 0.3 or dropped & {coin.spends[0] for coin in tx.inputs}):
            dropped.add(tx.id)
        else:
            winning.append(tx._replace(block="", height=fork))
    settings = {"watch.addresses": ["n0"], "watch.min_share": 0}
    forked, straight = Scene(settings), Scene(settings)
    for tx in common + losing:
        forked.mine(tx)
    forked.restart()
    forked.mine(*winning, leaving=losing)
    straight.mine(*common, *winning)
    expected = Oracle(common + winning).trace("n0")
    assert forked.case().figures["fees"] == approx(expected.pop(FEES))
    names = [f"n{n}" for n in range(1, 6)]
    assert forked.held(names) == approx({name: expected.get(name, 0) for name in names})
    assert sorted(map(str, forked.whole(forked.case()))) == sorted(
        map(str, straight.whole(straight.case()))
    )
