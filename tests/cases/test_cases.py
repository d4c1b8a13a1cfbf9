"""What makes one case, and what a person's triage of it means for later alerts."""

import json

import pytest

from connectors.tags import Tag
from streamd.alerts import open_alerts
from tests.support.chains import BTC, block, core, esplora, old, pay
from tests.support.desk import DAY, HOUR, START, Desk

EXCHANGE = Tag("exchange", "An exchange", "exchange")


def named(pages, name):
    return [page for page in pages if page["name"] == name]


def test_money_that_rests_for_months_between_moves_is_one_case(tmp_path):
    with Desk(tmp_path, watch__addresses=["thief"]) as desk:
        for hop, (payer, payee) in enumerate([("thief", "a"), ("a", "b"), ("b", "c")]):
            desk.pay(("ann", "bob", 1, hop * 45 * DAY))
            pages = desk.pay((payer, payee, 900, hop * 45 * DAY + HOUR))
            assert len(named(pages, "exposure")) == 1
            desk.checkpoint()
            assert desk.kill() == []
        (case,) = desk.cases()
        assert len(desk.alerts(name="exposure")) == 3
        assert {alert.case for alert in desk.alerts()} == {case.id}
        assert (case.members, len(case.alerts)) == (("a", "b", "c", "thief"), 4)


def test_an_escalated_alert_that_merges_into_a_dismissed_one_is_still_escalated(tmp_path):
    with Desk(tmp_path, watch__addresses=["A", "B"]) as desk:
        (small,) = named(desk.pay(("A", "a1", 0.5, 0)), "exposure")
        (large,) = named(desk.pay(("B", "b1", 5000, HOUR)), "exposure")
        desk.triage(small["id"], "dismissed")
        desk.triage(large["id"], "escalated")
        desk.pay(("b1", "A", 5000, 2 * HOUR))
        desk.pay(("A", "a2", 5000, 3 * HOUR))
        (heir,) = desk.alerts(name="exposure", status="firing")
        assert desk.state_of(heir.id) == "escalated"
        assert heir.id in {it.id for it in desk.history.outbox.firing("inbox")}
        (case,) = desk.cases()
        assert desk.history.case(small["case"]) == desk.history.case(large["case"]) == case


@pytest.mark.parametrize("wait", [HOUR, 3 * DAY], ids=["while open", "after it resolved"])
@pytest.mark.parametrize(("seen", "later", "pages"), [(1e-6, 2e6, 1), (100, 101, 1), (100, 90, 0)])
def test_a_dismissal_covers_as_much_again_as_was_seen(tmp_path, wait, seen, later, pages):
    with Desk(tmp_path, watch__addresses=["w"], rules__exposure__enabled=False) as desk:
        (first,) = desk.pay(("w", "a", seen, 0))
        desk.triage(first["id"], "dismissed")
        desk.pay(("ann", "bob", 1, wait - 60))
        assert len(desk.pay(("w", "b", later, wait))) == pages


def test_dismissing_a_payment_of_nothing_does_not_silence_two_million(tmp_path):
    with Desk(tmp_path, watch__addresses=["w"]) as desk:
        desk.pay(("w", "a", 0, 0))
        for alert in desk.alerts():
            desk.triage(alert.id, "dismissed")
        desk.pay(("ann", "bob", 1, 3 * DAY))
        (page,) = named(desk.pay(("w", "b", 2e6, 4 * DAY)), "watchlist")
        assert (page["severity"], desk.state_of(page["id"])) == ("critical", "new")


def test_dismissing_what_an_address_paid_says_nothing_of_what_it_receives(tmp_path):
    with Desk(tmp_path, watch__addresses=["w"]) as desk:
        for page in desk.pay(("w", "a", 5000, 0)):
            desk.triage(page["id"], "dismissed")
        desk.pay(("ann", "bob", 5000, 3 * DAY))
        (page,) = desk.pay(("stranger", "w", 90_000, 4 * DAY))
        assert page["summary"] == "Watched address w received 90,000 from stranger."


def test_dusting_eleven_thousand_watched_addresses_is_one_alert_and_evicts_none(tmp_path):
    crowd = [f"w{number}" for number in range(11_000)]
    with Desk(tmp_path, watch__addresses=["thief", *crowd]) as desk:
        (theft,) = named(desk.pay(("thief", "a", 50, 0)), "watchlist")
        assert desk.pay(*(("spammer", name, 1e-5, HOUR) for name in crowd)) == []
        desk.pay(("thief", "b", 50, 2 * HOUR))
        paid, dust = desk.alerts(name="watchlist")
        assert (paid.id, paid.status, paid.money) == (theft["id"], "firing", 100)
        assert (dust.severity, len(dust.members)) == ("info", 11_000)


def test_the_least_severe_alerts_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(open_alerts, "MAX_OPEN", 3)
    payees = [f"w{number}" for number in range(5)]
    settings = {"watch__addresses": ["thief", *payees], "rules__exposure__enabled": False}
    with Desk(tmp_path, **settings) as desk:
        desk.pay(("thief", "a", 50, 0))  # its cooldown is a day, and that of a receipt 14
        desk.pay(*((f"payer of {name}", name, 50, HOUR) for name in payees))
        firing = sorted(alert.severity for alert in desk.alerts(status="firing"))
        assert firing == ["critical", "warning", "warning"]


def test_two_thousand_watched_addresses_that_spend_together_are_one_case(tmp_path):
    wallet = [f"w{number}" for number in range(2000)]
    sweep = pay("sweep", [old(name, BTC // 100) for name in wallet], ("vault", 20 * BTC))
    with Desk(tmp_path, watch__addresses=wallet) as desk:
        pages = desk.read(core(block(1, sweep)))
        (exposure,) = desk.alerts(name="exposure")
        assert exposure.money == pytest.approx(20)
        assert 1 <= len(pages) <= 3
        assert len(desk.cases()) == 1


def test_a_severe_alert_is_kept_until_someone_has_seen_it(tmp_path):
    with Desk(tmp_path, watch__addresses=["w"]) as desk:
        pages = desk.pay(("w", "a", 50, 0))
        desk.pay(("ann", "bob", 1, 132 * DAY))
        desk.history.prune(before=START + 100 * DAY)
        assert {it.id for it in desk.alerts(status="resolved")} == {it["id"] for it in pages}
        assert [case.status for case in desk.cases()] == ["dormant"]


def test_a_rise_in_severity_has_its_time_and_lifts_the_alert_in_the_list(tmp_path):
    with Desk(tmp_path, [EXCHANGE], watch__addresses=["thief", "other"]) as desk:
        desk.pay(("thief", "a", 50, 0))
        desk.pay(("other", "b", 50, DAY))
        (page,) = desk.pay(("a", "exchange", 50, 2 * DAY))
        top = desk.history.alerts()[0]
        assert (top.id, top.severity, top.raised_from) == (page["id"], "critical", "warning")
        assert (top.time, top.raised_time) == (START, START + 2 * DAY)


def test_dust_does_not_join_two_thefts(tmp_path):
    with Desk(tmp_path, watch__addresses=["A", "B"]) as desk:
        desk.pay(("A", "a", 900, 0), ("B", "b", 900, 0))
        desk.pay(("stranger", "a", 0.001, HOUR), ("stranger", "b", 0.001, HOUR))
        desk.pay(("a", "stranger", 0.001, 2 * HOUR), ("b", "stranger", 0.001, 2 * HOUR))
        assert sorted(case.watched for case in desk.cases()) == [("A",), ("B",)]


THEFT = pay("theft", [old("thief")], ("mule", BTC))
FILLER = [pay(f"filler{n}", [old(f"u{n}")], (f"v{n}", BTC)) for n in range(4)]


@pytest.mark.parametrize("has_replacement", [False, True])
def test_a_payment_that_a_fork_drops_during_a_crash_is_taken_back(tmp_path, has_replacement):
    with Desk(tmp_path, watch__addresses=["thief"]) as desk:
        desk.read(core(block(1, FILLER[0])))
        desk.checkpoint()
        first = desk.read(core(block(2, THEFT)))
        # A node that is asked again from the checkpoint shows only the chain that has won.
        other = pay("other", THEFT.inputs, ("accomplice", BTC))
        winner = core(block(2, other if has_replacement else FILLER[1], name="b"))
        desk.polls[-1] = [json.dumps(winner).encode()]
        pages = desk.kill()
        for page in first:
            alert = desk.history.alert(page["id"])
            assert (alert.status, alert.resolution[:10]) == ("resolved", "Taken back")
        assert len(pages) == 2 * has_replacement
        assert all("accomplice" in page["summary"] for page in pages)


def test_a_payment_that_is_mined_again_after_a_fork_pages_once(tmp_path):
    with Desk(tmp_path, watch__addresses=["thief"]) as desk:
        desk.read(core(block(1, FILLER[0])))
        first = desk.read(core(block(2, THEFT)))
        assert desk.read(core(block(2, FILLER[1], THEFT, name="b"))) == []
        assert {it.id for it in desk.alerts(status="firing")} == {it["id"] for it in first}


def test_a_payment_that_returns_a_block_after_the_fork_keeps_its_alerts(tmp_path):
    with Desk(tmp_path, watch__addresses=["thief"]) as desk:
        desk.read(core(block(1, FILLER[0])))
        first = desk.read(core(block(2, THEFT)))
        desk.read(core(block(2, FILLER[1], name="b")))
        assert [case.status for case in desk.cases()] == ["taken_back"]
        desk.read(core(block(3, THEFT, name="b", parent="b")))
        alerts = {(it.id, it.status) for it in desk.alerts()}
        assert alerts == {(it["id"], "firing") for it in first}
        assert [case.status for case in desk.cases()] == ["active"]


def test_a_higher_fee_does_not_page_again(tmp_path):
    bumped = pay("bumped", THEFT.inputs, ("mule", BTC - 5000))
    with Desk(tmp_path, watch__addresses=["thief"]) as desk:
        desk.read(core(block(1, FILLER[0])))
        first = desk.read(esplora(THEFT))
        assert desk.read(esplora(bumped)) + desk.read(core(block(2, bumped))) == []
        assert {it.id for it in desk.alerts(status="firing")} == {it["id"] for it in first}
        assert desk.alerts(name="watchlist")[0].money == pytest.approx(0.99995)
