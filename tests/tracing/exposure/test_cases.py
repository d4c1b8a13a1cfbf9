"""One case, one page: the alerts on watched addresses and their money."""

import pytest
from pytest import approx

from connectors.tags import Tag
from streamd.findings.records import Held, Part
from streamd.tracing.exposure.whereabouts import MAX_MEMBERS
from tests.alerts.scenes import DAY, Scene, brief
from tests.tracing.ledgers import Ledger

TAGS = (Tag("w", "Locky", abuse="ransomware"), Tag("shop", "Bourse", "Exchange"))
ONLY_EXPOSURE = {"rules.watchlist.enabled": False}


def pages(alerts):
    return brief(a for a in alerts if a.status == "firing" and a.severity != "info")


def test_a_watched_address_alerts_once_for_each_direction_until_it_rests():
    settings = {"rules.exposure.enabled": False, "rules.watchlist.received_cooldown": "1d"}
    scene = Scene(settings, TAGS)
    assert scene.tick(("x", "y", 1, 0)) == []
    (first,) = scene.tick(("victim", "w", 2, 10))
    assert first.summary == "Watched address w (Locky) received 2 from victim."
    assert scene.tick(("other", "w", 3, 20)) == []
    assert brief(scene.tick(("w", "mule", 5, 30))) == [("watchlist", "critical", "w")]
    assert scene.monitor.next_deadline == 20 + DAY
    (resolved,) = scene.monitor.on_clock(25 + DAY)
    assert (resolved.id, resolved.resolved_time) == (first.id, 20 + DAY)
    assert resolved.figures == {"amount": 5, "transfers": 2}
    assert [transfer.id for transfer in resolved.evidence] == ["victim>w@10", "other>w@20"]
    _, again = scene.tick(("victim", "w", 2, 2 * DAY))
    assert again.status == "firing" and again.id != first.id


def test_dust_opens_no_alert_and_keeps_none_open_but_is_counted():
    scene = Scene({"rules.watchlist.min_amount": 1}, TAGS)
    assert scene.tick(("x", "w", 0.9, 0)) == []
    assert len(scene.tick(("x", "w", 1, 60))) == 1
    scene.tick(("x", "w", 0.5, DAY))
    assert scene.monitor.open_alerts()[0].figures == {"amount": 1.5, "transfers": 2}
    assert scene.monitor.next_deadline == 60 + 14 * DAY


def test_a_case_grows_in_silence_and_pages_again_at_a_service():
    scene = Scene(ONLY_EXPOSURE, TAGS)
    (first,) = scene.tick(("w", "a", 95, 1), ("w", "tip", 5, 1))
    assert (first.severity, first.node) == ("warning", "w")
    assert scene.tick(("a", "b", 95, 2)) == scene.tick(("b", "shop", 1, 3)) == []
    (raised,) = scene.tick(("b", "shop", 39, 4), ("shop", "customer", 40, 5))
    assert (raised.id, raised.severity) == (first.id, "critical")
    assert (
        raised.summary
        == "100 left watched address w (Locky); 40 reached the service shop (Bourse)."
    )
    assert raised.breakdown == (
        Part("at_services", 40, 1, (Held("shop", 40),), "shop"),
        Part("resting", 60, 2, (Held("b", 55), Held("tip", 5)), "b"),
    )
    assert raised.remarks == ("The money was followed by pooling each address's money.",)
    assert raised.members == ("w", "a", "tip", "b", "shop")
    assert len(scene.whole(raised)) == raised.figures["transfers"] == 5


def test_a_small_first_payment_is_a_small_share_unless_an_amount_is_set():
    rows = ("x", "w", 100, 0), ("w", "a", 2, 1)
    scene = Scene(ONLY_EXPOSURE, TAGS)
    assert scene.tick(*rows) == []
    (alert,) = scene.tick(("w", "b", 8, 2))
    assert [transfer.id for transfer in scene.whole(alert)] == ["w>a@1", "w>b@2"]
    alerts = Scene(ONLY_EXPOSURE | {"rules.exposure.min_amount": 2}, TAGS).tick(*rows)
    assert [alert.figures["share"] for alert in alerts] == [0.02]


def test_a_tiny_part_is_followed_unless_it_is_also_diluted():
    scene = Scene(ONLY_EXPOSURE, TAGS)
    scene.tick(("w", "a", 1e6, 1), ("a", "b", 1, 2), ("b", "cash-out", 0.5, 3))
    scene.tick(("b", "whale", 0.5, 4), ("whale", "stranger", 1e6, 5))
    assert scene.case().members == ("w", "a", "b", "cash-out", "whale")
    assert scene.case().breakdown[-1] == Part("diluted", 0.5, node="w")


def test_past_the_limit_the_members_are_those_that_hold_the_most():
    scene, count = Scene(ONLY_EXPOSURE, TAGS), MAX_MEMBERS + 50
    (alert,) = scene.tick(*[("w", f"a{n}", n + 1, 1) for n in range(count)])
    assert alert.members == ("w", *(f"a{n}" for n in range(51, count)))
    assert alert.figures["addresses"] == count and MAX_MEMBERS >= 5000


def test_a_peel_chain_is_one_alert_that_names_the_peels_and_the_rest():
    ledger, scene = Ledger(), Scene(ONLY_EXPOSURE, TAGS)
    rest = ledger.pay([ledger.coin("w", 10)], ("hop0", 10))[0]
    for hop in range(1, 13):
        _, rest = ledger.pay(
            [rest], (f"paid{hop}", hop / 100), (f"hop{hop}", rest.satoshi / 1e8 - hop / 100 - 0.001)
        )
    (alert,) = [alert for tx in ledger.transactions for alert in scene.mine(tx)]
    assert scene.case().id == alert.id
    assert scene.case().summary == (
        "10 BTC left watched address w (Locky) down a peel chain; 9.988 BTC rests at 13 addresses."
    )
    resting, fees = scene.case().breakdown
    assert [it.node for it in resting.largest] == ["hop12", "paid12", "paid11"]
    assert (resting.largest[0].amount, fees.amount) == approx((9.208, 0.012))
    assert {f"paid{hop}" for hop in range(1, 13)} < set(scene.case().members)


def test_a_source_that_passes_on_anothers_money_shares_its_page_and_counts_it_once():
    scene = Scene({"watch.addresses": ["w", "v"]})
    expected = [("watchlist", "critical", "w"), ("exposure", "warning", "w")]
    assert pages(scene.tick(("w", "v", 10, 1))) == expected
    assert pages(scene.tick(("v", "a", 12, 100))) == []
    assert pages(scene.tick(("w", "a", 3, 5 * DAY))) == []
    assert scene.case().summary == ("15 left watched address w and 1 other; 15 rests at a.")


def test_money_that_returns_to_its_source_and_leaves_again_counts_once():
    scene = Scene(ONLY_EXPOSURE, TAGS)
    scene.tick(("w", "a", 10, 1), ("a", "w", 10, 2))
    assert scene.case().figures["amount"] == 10
    scene.tick(("w", "b", 4, 3))
    assert scene.case().figures["amount"] == 10
    assert scene.case().breakdown == (Part("resting", 10, 2, (Held("w", 6), Held("b", 4)), "w"),)


def test_cases_whose_money_meets_become_the_older_one():
    scene = Scene(ONLY_EXPOSURE | {"watch.addresses": ["v"]}, TAGS)
    (older,), (newer,) = scene.tick(("w", "a", 10, 1)), scene.tick(("v", "b", 30, 100))
    assert scene.tick(("a", "boss", 10, 200), ("b", "boss", 30, 200)) == []  # it may be a mixer
    scene.restart()
    (merged,) = scene.tick(("boss", "c", 40, 300))
    assert (merged.id, merged.status) == (newer.id, "resolved") and older.id in merged.resolution
    scene.restart()
    assert scene.tick(("c", "d", 40, 400)) == []
    assert (scene.case().id, scene.case().figures["amount"]) == (older.id, approx(40))
    assert len(scene.whole(older)) == scene.case().figures["transfers"] == 6


@pytest.mark.parametrize("payee", ["mule", "w"])
def test_a_source_that_pays_an_address_of_an_open_case_joins_it(payee):
    scene = Scene({"watch.addresses": ["v"]}, TAGS)
    scene.tick(("w", "a", 100, 1), ("a", "mule", 5, 2))
    assert pages(scene.tick(("v", payee, 5, 100))) == []
    assert scene.case().figures["sources"] == 2


def test_a_sweep_of_many_watched_addresses_is_one_case():
    ledger, names = Ledger(), [f"w{n}" for n in range(50)]
    ledger.pay(
        [ledger.coin(name, 1) for name in names], *[(f"a{n}", 2.4 + n / 100) for n in range(20)]
    )
    alerts = Scene({"watch.addresses": names}).mine(*ledger.transactions)
    assert pages(alerts) == [("watchlist", "critical", "w0"), ("exposure", "warning", "w0")]
    assert (alerts[-1].figures["amount"], alerts[-1].figures["fees"]) == approx((50, 0.1))


def test_whom_a_mule_pays_from_unseen_funds_is_named_without_an_amount():
    scene = Scene(ONLY_EXPOSURE, TAGS)
    scene.tick(("x", "trader", 100, 0), ("w", "mule", 10, 1), ("w", "trader", 10, 1))
    scene.tick(("mule", "a", 10, 2), ("trader", "b", 110, 2))
    scene.tick(("mule", "next", 7, 3), ("next", "cash-out", 7, 4), ("trader", "stranger", 7, 4))
    assert scene.case().members == ("w", "mule", "trader", "a", "b", "next", "cash-out")
    assert "paid 2 more addresses from funds that the input does not" in scene.case().remarks[-1]
    assert scene.monitor.exposure_of("cash-out") == ()


@pytest.mark.parametrize(
    ("tags", "place"),
    [
        ((), "reached the likely service busy"),
        ((Tag("busy", "", "person", watch=False),), "rests at out"),
    ],
)
def test_a_likely_service_ends_the_trail_unless_a_tag_says_otherwise(tags, place):
    scene = Scene(ONLY_EXPOSURE, (*TAGS, *tags))
    scene.tick(*[(f"customer{n}", "busy", 1, 3600 * n) for n in range(150)])
    scene.tick(("w", "busy", 10, 7 * DAY), ("busy", "out", 160, 7 * DAY + 1))
    assert scene.case().summary.endswith(f"; 10 {place}.")


def test_neither_dust_nor_a_service_connects_cases():
    names = [f"w{n}" for n in range(40)]
    scene = Scene({"watch.addresses": names}, TAGS)
    scene.tick(("w", "a", 100, 0), ("w", "w0", 0.01, 0))
    alerts = scene.tick(*[(name, "shop", 1, 60) for name in names])
    assert sorted(pages(alerts)) == sorted(
        (rule, "critical", name) for name in names for rule in ("watchlist", "exposure")
    )


def test_dust_does_not_open_a_resolved_case_again():
    scene = Scene(ONLY_EXPOSURE, TAGS)
    scene.tick(("w", "a", 100, 0))
    assert brief(scene.tick(("a", "b", 1, 40 * DAY))) == [("exposure", "resolved", "w")]
    assert brief(scene.tick(("a", "c", 9, 41 * DAY))) == [("exposure", "warning", "w")]


def test_small_moves_in_a_large_case_wait_for_an_hour_or_for_quiet_but_no_page_does():
    scene = Scene(ONLY_EXPOSURE, TAGS)
    scene.tick(*[("w", f"a{n}", 1, 0) for n in range(200)], ("w", "big", 25, 0))
    scene.tick(("a0", "first", 1, 60))
    assert "first" not in scene.case().members and len(scene.whole(scene.case())) == 202
    scene.restart()
    scene.tick(("x", "y", 1, 3660))
    assert (scene.case().members[-1], scene.case().figures["transfers"]) == ("first", 202)
    assert scene.monitor.next_deadline == 60 + 30 * DAY
    scene.tick(("a1", "second", 1, 3700))
    assert scene.monitor.is_behind and scene.monitor.on_quiet(3700) == []
    assert scene.case().members[-1] == "second" and not scene.monitor.is_behind
    assert scene.tick(("big", "shop", 22, 3800)) == []
    assert pages(scene.tick(("a2", "shop", 1, 3900))) == [("exposure", "critical", "w")]


def test_a_transfer_that_carries_a_second_sources_money_later_counts_once():
    scene = Scene(ONLY_EXPOSURE | {"watch.addresses": ["v"]}, TAGS)
    scene.tick(("w", "a", 10, 1), ("v", "a", 10, 1))
    scene.tick(("w", "b", 5, 2), ("b", "c", 9, 2))
    scene.tick(("v", "b", 5, 2))
    assert scene.case().figures["transfers"] == len(scene.whole(scene.case())) == 5
