"""Exposure, tick by tick, and the alerts on watched addresses."""

from itertools import pairwise
from random import Random

import numpy as np
import pytest
from pytest import approx

from connectors.tags import Tag
from streamd.config_loader import load_config
from streamd.graph.layout import TRACKED
from tests.alerts.scenes import DAY, Scene, brief, coloured_money, community, random_rows

TAGS = (Tag("w", "Locky", abuse="ransomware"), Tag("shop", "Bourse", "Exchange"))
ONLY_EXPOSURE = {"rules.watchlist.enabled": False}


def tracked(scene):
    return np.count_nonzero(scene.graph.adjacency.nodes["flags"] & TRACKED)


@pytest.mark.parametrize("seed", range(8))
def test_holdings_agree_with_coloured_money_however_the_ticks_fall(seed):
    random = Random(seed)
    rows = random_rows(random, 150, 15)
    scene = Scene({"watch.addresses": ["n0"], "watch.min_share": 0, "watch.max_hops": 200})
    cuts = [0, *sorted(random.sample(range(1, 150), 30)), 150]
    for start, stop in pairwise(cuts):
        scene.tick(*rows[start:stop])
    for name, pot in coloured_money(rows, "n0")[0].items():
        held = sum(exposure.held for exposure in scene.monitor.exposure_of(name))
        assert held == approx(pot["n0"], abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_restarts_change_no_alert_even_as_the_table_is_thinned_and_the_window_slides(seed):
    rows = random_rows(Random(seed), 600, 60)
    settings = {"watch.addresses": ["n0", "n1", "n2"], "watch.max_tracked": 40}
    settings |= {"rules.exposure.cooldown": "50s", "rules.exposure.min_share": 0.02}
    steady, restarted = Scene(settings, window=90), Scene(settings, window=90)
    seen = []
    for start in range(0, len(rows), 10):
        group = community(f"c{start % 30}", [f"n{start % 50 + n}" for n in range(3, 9)], start + 9)
        news = [(s.tick(*rows[start : start + 10]) + s.see(group)) for s in (steady, restarted)]
        assert news[0] == news[1]
        seen += news[0]
        restarted.restart()
        assert tracked(steady) <= 80
    assert steady.monitor.open_alerts() == restarted.monitor.open_alerts()
    assert {"firing", "resolved"} == {alert.status for alert in seen if alert.name == "exposure"}


def test_a_watched_address_alerts_once_for_each_direction_until_it_rests():
    scene = Scene(
        {"rules.exposure.enabled": False, "rules.watchlist.received_cooldown": "1d"}, TAGS
    )
    assert scene.tick(("x", "y", 1, 0)) == []
    (first,) = scene.tick(("victim", "w", 2, 10))
    assert first.summary == "Watched address w (Locky) received 2 from victim."
    assert scene.tick(("other", "w", 3, 20)) == []
    assert brief(scene.tick(("w", "mule", 5, 30))) == [("watchlist", "critical", "w")]
    assert scene.monitor.next_deadline == 20 + DAY
    (resolved,) = scene.monitor.on_clock(25 + DAY)
    assert (resolved.id, resolved.severity, resolved.resolved_time) == (
        first.id,
        "warning",
        20 + DAY,
    )
    assert resolved.figures == {"amount": 5, "transfers": 2}
    assert [transfer.id for transfer in resolved.evidence] == ["victim>w@10", "other>w@20"]
    _, again = scene.tick(("victim", "w", 2, 2 * DAY))
    assert again.status == "firing" and again.id != first.id


def test_dust_below_min_amount_does_not_alert():
    scene = Scene({"rules.watchlist.min_amount": 1}, TAGS)
    assert scene.tick(("x", "w", 0.9, 0)) == []
    assert len(scene.tick(("x", "w", 1, 60))) == 1


def test_the_first_receiver_and_the_service_page_and_the_hops_between_do_not():
    scene = Scene(ONLY_EXPOSURE, TAGS)
    assert brief(scene.tick(("w", "a", 95, 1), ("w", "tip", 5, 1))) == [
        ("exposure", "warning", "a")
    ]
    assert brief(scene.tick(("a", "b", 95, 2))) == [("exposure", "info", "b")]
    (alert,) = scene.tick(("b", "shop", 40, 3), ("shop", "customer", 40, 4))
    assert (alert.severity, alert.figures) == ("warning", {"amount": 40, "share": 0.4, "hops": 3})
    assert alert.summary == (
        "shop (Bourse) has received 40, 40% of the money of w (Locky), over 3 hops."
    )
    assert [transfer.id for transfer in alert.evidence] == ["w>a@1", "a>b@2", "b>shop@3"]


def test_a_small_first_payment_is_a_small_share_unless_an_amount_is_set():
    rows = ("x", "w", 100, 0), ("w", "a", 2, 1)
    assert Scene(ONLY_EXPOSURE, TAGS).tick(*rows) == []
    alerts = Scene(ONLY_EXPOSURE | {"rules.exposure.min_amount": 2}, TAGS).tick(*rows)
    assert [alert.figures["share"] for alert in alerts] == [0.02]


def test_money_that_is_scattered_and_gathered_again_alerts_where_it_meets():
    scene = Scene(ONLY_EXPOSURE, TAGS)
    assert scene.tick(*[("w", f"mule{n}", 1, 1) for n in range(50)]) == []
    alerts = [a for n in range(50) for a in scene.tick((f"mule{n}", "boss", 1, 60 * n + 60))]
    assert brief(alerts) == [("exposure", "warning", "boss")]
    assert scene.monitor.open_alerts()[0].figures["share"] == 1


def test_laps_of_a_ring_do_not_add_up():
    scene = Scene(ONLY_EXPOSURE, TAGS)
    scene.tick(("w", "a", 5, 0), ("w", "elsewhere", 95, 0))
    for time in range(1, 13):
        assert scene.tick(("abc"[(time - 1) % 3], "abc"[time % 3], 5, time)) == []
    assert [scene.monitor.exposure_of(name)[0].received for name in "abc"] == [5, 5, 5]


def test_a_community_alerts_on_what_its_members_received_together():
    scene = Scene(ONLY_EXPOSURE | {"rules.community_formed.enabled": False}, TAGS)
    scene.tick(("x", "w", 100, 0), ("w", "a", 6, 1), ("a", "b", 6, 2))
    assert scene.see(community("ring", "abc", 3)) == []
    (alert,) = scene.tick(("w", "c", 6, 4))
    assert (alert.community, alert.members, alert.figures["amount"]) == ("ring", tuple("abc"), 12)


def test_the_path_outlives_the_window():
    scene = Scene(ONLY_EXPOSURE, TAGS, window=DAY)
    scene.tick(("w", "a", 1, 0))
    scene.tick(("x", "y", 1, 50 * DAY))
    alert = scene.tick(("a", "b", 1, 90 * DAY))[-1]
    assert [transfer.id for transfer in alert.evidence] == ["w>a@0", f"a>b@{90 * DAY}"]


def test_one_service_can_be_reached_from_any_number_of_watched_addresses():
    names = [f"w{n}" for n in range(100)]
    scene = Scene(ONLY_EXPOSURE | {"watch.addresses": names}, TAGS)
    assert len(scene.tick(*[(name, "shop", 1, 0) for name in names])) == 1
    assert len(scene.monitor.exposure_of("shop")) == 100


def test_a_reload_starts_and_stops_watching():
    scene = Scene(None, TAGS)
    scene.tick(("w", "a", 1, 0))
    scene.monitor.reconfigure(load_config(None, {"watch.addresses": ["v"]}).alerting)
    assert (scene.monitor.watched, tracked(scene)) == (("v",), 0)
    assert scene.tick(("a", "b", 1, 1), ("w", "c", 1, 1)) == []
    assert brief(scene.tick(("c", "v", 1, 2))) == [("watchlist", "warning", "v")]
