"""The rules `deposit` and `withdrawal`: an alert for each payment that carries risky money."""

import csv
import gzip
from collections import defaultdict

import numpy as np
import pytest
from pytest import approx

from benchmarks.haircut import haircut
from connectors.tags import Tag
from streamd.archive.screening import Screenings
from streamd.files import open_past
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Lists
from tests.alerts.scenes import DAY, Scene
from tests.support.desk import Desk
from tests.support.environment import data_file
from tests.support.inputs import read_paths
from tests.support.trades import Trades
from tests.tracing.ledgers import Ledger

TAGS = (
    Tag("thief", "Lazarus", abuse="sanction"),
    Tag("mixer", "Whirl", "mixing_service"),
    Tag("shop", category="exchange"),
)
OURS = {"ours": "ann", "ours2": "ann", "hot": ""}


def scene_of(window=float("inf"), **settings):
    return Scene({key.replace("__", "."): it for key, it in settings.items()}, TAGS, window, OURS)


def payments(alerts, status="firing"):
    return [it for it in alerts if it.name in ("deposit", "withdrawal") and it.status == status]


def test_each_deposit_from_a_sanctioned_address_pages_whatever_the_thief_has():
    scene = scene_of()
    scene.tick(("victim", "thief", 1e6, 0))
    alerts = [payments(scene.tick(("thief", "ours", x, x)))[0] for x in (30, 40, 50, 400)]
    assert [(it.severity, it.figures["exposed"]) for it in alerts] == [
        ("critical", amount) for amount in (30, 40, 50, 400)
    ]
    first = alerts[0]
    assert len({it.id for it in alerts}) == 4 and {it.case for it in alerts} == {first.case}
    assert (first.node, first.customer, first.transaction) == ("ours", "ann", "thief>ours@30")
    assert (first.source, first.category) == ("thief", "sanctions")
    assert first.summary == (
        "Our address ours (customer ann) received 30, of which 100% came straight from "
        "thief (Lazarus), listed as sanctions."
    )


def test_a_deposit_is_judged_by_its_own_share_and_a_clean_one_raises_nothing():
    scene = scene_of()
    scene.tick(("thief", "a", 10, 1), ("x", "a", 30, 2), ("a", "b", 20, 3), ("thief", "c", 1, 3))
    (alert,) = payments(scene.tick(("b", "ours", 8, 4), ("y", "ours", 1000, 4)))
    assert alert.figures == approx(
        {"amount": 8, "exposed": 2, "share": 0.25, "hops": 3, "sources": 1}
    )
    assert [it.target for it in alert.evidence] == ["a", "b", "ours"]
    diluted = ("x", "c", 99, 5), ("c", "ours", 100, 6)
    assert payments(scene.tick(*diluted)) == []
    by_amount = scene_of(rules__deposit__min_amount=1)
    assert len(payments(by_amount.tick(("thief", "c", 1, 3), *diluted))) == 1


def test_money_from_a_mixer_pages_only_when_it_reaches_us_and_after_any_rest():
    scene = scene_of(window=DAY)
    assert scene.tick(("mixer", "a", 10, 1), ("mixer", "b", 10, 2)) == []
    scene.tick(("x", "y", 10, 20 * DAY))
    scene.restart()
    (alert,) = scene.tick(("a", "ours", 10, 45 * DAY))
    assert (alert.category, alert.figures["share"], alert.figures["hops"]) == ("mixer", 1, 2)
    assert alert.case and alert.watched is None


def test_dust_and_our_own_sweeps_page_nobody():
    scene = scene_of()
    scene.tick(*[(f"x{n}", f"y{n}", 10, n) for n in range(20)])
    assert payments(scene.tick(("thief", "ours", 0.001, 30), ("thief", "ours2", 0, 31))) == []
    assert len(payments(scene.tick(("thief", "ours", 50, 40)))) == 1
    assert payments(scene.tick(("ours", "hot", 50, 50))) == []


def test_a_customers_repeats_can_be_only_information():
    scene = scene_of(rules__deposit__repeat_severity="info")
    rows = ("thief", "ours", 5, 1), ("thief", "ours2", 5, 2), ("thief", "hot", 5, 3)
    severities = [payments(scene.tick(row))[0].severity for row in rows]
    assert severities == ["critical", "info", "critical"]


def test_a_collector_of_many_risky_payers_is_counted_whole():
    tags = [Tag(f"w{n}") for n in range(110)]
    scene = Scene(tags=tags, own=OURS)
    scene.tick(*[(f"w{n}", "collector", 2, n) for n in range(110)])
    (alert,) = payments(scene.tick(("collector", "ours", 220, 3 * DAY)))
    assert alert.figures["exposed"] == approx(220)


def test_earlier_payments_are_reported_when_a_list_gains_an_address():
    scene = Scene(own=OURS)
    scene.tick(("late", "a", 9, 1), ("a", "ours", 9, 2), ("hot", "late", 4, 3))
    alerts = payments(scene.watch("late"))
    assert [(it.name, it.figures["exposed"]) for it in alerts] == [
        ("deposit", 9),
        ("withdrawal", 4),
    ]


def test_a_swap_on_the_way_and_a_forwarding_contract_hide_nothing(tmp_path):
    swap, forwarded = ["a pool 100 OAK", "pool a 5 ETH"], ["a ours 4 ETH", "ours hot 4 ETH"]
    paid = ["hot router 2 ETH", "router mixer 2 ETH"]
    batch = Trades(tmp_path).batch(["thief a 100 OAK"], swap, forwarded, paid)
    deposit, withdrawal = payments(scene_of().feed(batch))
    assert (deposit.node, deposit.transaction, deposit.figures["exposed"]) == ("ours@ETH", "tx2", 4)
    assert withdrawal.summary == "Our address hot paid 2 ETH to mixer (Whirl), listed as mixer."


@pytest.mark.parametrize("replaced", [1, 2])
def test_a_fork_takes_back_a_deposit_or_the_money_in_it(replaced):
    scene = scene_of()
    scene.tick(("thief", "a", 5, 1), block=(1, 11))
    (alert,) = payments(scene.tick(("a", "ours", 5, 2), block=(2, 12)))
    (ended,) = payments(scene.tick(("x", "y", 5, 3), block=(replaced, 13)), "resolved")
    assert (ended.id, ended.taken_back) == (alert.id, True)


def test_a_fork_takes_back_a_withdrawal():
    scene = scene_of()
    (alert,) = payments(scene.tick(("hot", "mixer", 5, 2), block=(1, 12)))
    (ended,) = payments(scene.tick(("x", "y", 5, 3), block=(1, 13)), "resolved")
    assert (ended.id, ended.taken_back) == (alert.id, True)


@pytest.mark.parametrize("crowd", [1, 30])
def test_on_bitcoin_a_payment_is_what_one_transaction_pays_us(crowd):
    """With a crowd, the transaction is so wide that it goes through a relay."""
    ledger, scene = Ledger(), scene_of()
    (dirty,) = ledger.pay([ledger.coin("thief", 3)], ("a", 3))
    clean = [ledger.coin(f"c{n}", 9 / crowd) for n in range(crowd)]
    others = [(f"o{n}", 6 / crowd) for n in range(crowd)]
    ours, *_ = ledger.pay([dirty, *clean], ("ours", 6), *others)
    ledger.pay(
        [ours, *(ledger.coin("hot", 1) for _ in range(crowd))], ("mixer", 2), ("hot", 4 + crowd)
    )
    deposit, withdrawal = payments(it for tx in ledger.transactions for it in scene.mine(tx))
    assert (deposit.figures["amount"], deposit.figures["exposed"]) == approx((6, 1.5))
    assert deposit.transaction == ledger.transactions[1].id
    assert (withdrawal.name, withdrawal.figures["amount"]) == ("withdrawal", approx(2))


def test_a_dismissal_covers_one_deposit_and_a_kill_repeats_none(tmp_path):
    (own := tmp_path / "own.csv").write_text("address,customer\nours,ann\n")
    with Desk(tmp_path / "state", TAGS, watch__own=[str(own)]) as desk:
        (first,) = [it for it in desk.pay(("thief", "ours", 50, 1)) if it["name"] == "deposit"]
        desk.triage(first["id"], "dismissed")
        (second,) = desk.pay(("thief", "ours", 5, 100))
        assert (second["name"], second["customer"]) == ("deposit", "ann")
        assert desk.kill() == []
        assert len(desk.alerts(name="deposit")) == 2 and len(desk.cases()) == 1


def check_against_haircut(path, rows, sources, ours, ends=()):
    tags = [*map(Tag, sources), *(Tag(name, category="exchange") for name in ends)]
    scene, batch = (
        Scene({"rules.exposure.enabled": False}, tags, 30 * DAY, ours),
        read_paths(path).batch,
    )
    ticks = np.split(np.arange(len(batch)), 1 + np.flatnonzero(np.diff(batch.time // 60)))
    alerts = {it.id: it for tick in ticks for it in scene.feed(batch.take(tick))}.values()
    found, total, stolen = defaultdict(float), defaultdict(float), defaultdict(float)
    for it in (it for it in alerts if it.name == "deposit"):
        found[it.node, it.evidence[-1].time] += it.figures["exposed"]
    for (source, target, weight, time), part in zip(
        rows, haircut(rows, sources, ends), strict=True
    ):
        if target in ours and source not in ours:
            total[target, time] += weight
            stolen[target, time] += part
    weights, times = (np.array([row[at] for row in rows if row[2]]) for at in (2, 3))

    def dust(time):
        return np.median(weights[(times <= time) & (times > time - 30 * DAY)]) / 1000

    dirty = {
        key: it
        for key, it in stolen.items()
        if it > 0 and it >= max(0.1 * total[key], dust(key[1]))
    }
    assert len(dirty) > 3
    assert {key: found[key] for key in dirty} == approx(dirty, rel=0.05)
    assert [key for key in found if found[key] and stolen[key] < 0.01 * total[key]] == []
    screenings = Screenings(
        past := open_past(path, Lists(WatchSettings(), tuple(tags))), past.window.watchlist
    )
    for alert in [it for it in alerts if it.name == "deposit"][::7]:
        screened = screenings.of(alert.node, alert.transaction)
        assert (screened.verdict, screened.amount) == (
            "exposed",
            approx(alert.figures["exposed"], rel=0.05),
        )


@pytest.mark.parametrize("case", ["LIFI", "XScam", pytest.param("HB", marks=pytest.mark.slow)])
def test_the_deposits_of_real_cases_are_those_of_an_independent_haircut(case):
    path = data_file(f"laundering/{case}.csv")
    sources, ours = (
        set(path.with_suffix(f".{it}.txt").read_text().split()) for it in ("sources", "cashouts")
    )
    batch = read_paths(path).batch
    rows = [
        *zip(
            batch.source.to_pylist(),
            batch.target.to_pylist(),
            batch.weight,
            batch.time,
            strict=True,
        )
    ]
    ids = batch.id.to_pylist()  # some rows are in the file twice
    once = [row for row, _ in dict.fromkeys(zip(rows, ids, strict=True))]
    check_against_haircut(path, once, sources, ours - sources)


@pytest.mark.slow
def test_ronins_deposits_are_those_of_an_independent_haircut():
    path = data_file("thefts/ronin.csv.gz")
    with gzip.open(path, "rt") as file:
        moved = [
            it for it in csv.DictReader(file) if it["isError"] == "0" and it["from"] != it["to"]
        ]
    rows = [(it["from"], it["to"], int(it["value"]) / 1e18, float(it["timeStamp"])) for it in moved]
    ours = {
        "0x6102f081de19eb53404b684b4e14667745a4c874",
        "0x036587e77eabe6a7e181886a5a6ed10dc25654f9",
    }
    check_against_haircut(path, rows, {"0x098b716b8aaf21512996dc57eb0615e2383e2f96"}, ours)
