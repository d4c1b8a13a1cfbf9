"""One group is one alert, from its forming to its end."""

import pytest

from streamd.alerts import open_alerts
from streamd.findings.records import ScoreParts
from tests.alerts.scenes import DAY, Scene, brief, community


def test_a_circulating_community_alerts_once_and_resolves_when_it_dissolves():
    scene = Scene()
    (fired,) = scene.see(community("c", "abcd", 60))
    assert (fired.name, fired.severity, fired.members) == (
        "community_formed",
        "warning",
        tuple("abcd"),
    )
    assert fired.evidence[0].id == "proof"
    assert scene.see(community("c", "abcd", 120, volume=50.0)) == []
    (resolved,) = scene.see(community("c", "abcd", 180, status="dissolved"))
    assert (resolved.id, resolved.resolved_time, resolved.figures["volume"]) == (fired.id, 180, 50)
    assert scene.monitor.open_alerts() == []


@pytest.mark.parametrize(
    ("fields", "settings"),
    [
        ({"circulates": False}, {}),
        ({"parts": ScoreParts(1, 0.09, 1, 1, 0)}, {}),
        ({"shape": "wallet"}, {}),
        ({"shape": "hub"}, {}),
        ({}, {"rules.community_formed.enabled": False}),
        ({}, {"rules.community_formed.min_score": 0.81}),
        ({}, {"rules.community_formed.min_size": 5}),
        ({"shape": "cycle"}, {"rules.round_trip.min_volume": 11}),
    ],
)
def test_what_is_ordinary_or_below_a_threshold_is_silent(fields, settings):
    assert Scene(settings).see(community("c", "abcd", 60, **fields)) == []


def test_a_dense_group_alerts_though_little_comes_back():
    group = community("c", "abcd", 60, "dense", parts=ScoreParts(1, 0.02, 0.9, 1, 0))
    assert brief(Scene().see(group)) == [("community_formed", "warning", "c")]


def test_new_transfers_keep_an_alert_open_and_a_rest_resolves_it_for_good():
    scene = Scene()
    scene.see(community("c", "abcd", 0))
    latest = community("c", "abcd", 100)
    scene.see(latest)
    scene.see(community("c", "abcd", 500, evidence=latest.evidence))
    assert scene.monitor.next_deadline == 100 + DAY
    assert brief(scene.monitor.on_clock(100 + DAY)) == [("community_formed", "resolved", "c")]
    scene.restart()
    assert scene.see(community("c", "abcd", 3 * DAY)) == []


@pytest.mark.parametrize("later_id", ["c", "other"])
def test_a_round_trip_that_turns_into_a_ring_is_one_alert(later_id):
    scene = Scene()
    assert brief(scene.see(community("c", "abcd", 0, "cycle"))) == [("round_trip", "warning", "c")]
    scene.restart()
    assert scene.see(community(later_id, "abcde", 600)) == []
    assert scene.monitor.next_deadline == 600 + DAY
    assert len(scene.see(community("apart", "wxyz", 660))) == 1


def test_rings_that_share_an_address_share_an_alert_which_ends_with_the_last():
    scene = Scene()
    (first,), (second,) = scene.see(community("c", "abcd", 0)), scene.see(community("e", "xyz", 10))
    (joined,) = scene.see(community("bridge", "dmx", 20))
    assert (joined.id, joined.status, first.id in joined.resolution) == (
        second.id,
        "resolved",
        True,
    )
    (case,) = scene.monitor.open_alerts()
    assert (case.id, case.community, case.members) == (first.id, "c", tuple("abcdmxyz"))
    assert case.figures["addresses"] == 8
    for label, members in (("c", "abcd"), ("e", "xyz")):
        assert scene.see(community(label, members, 30, status="dissolved")) == []
    assert brief(scene.see(community("bridge", "dmx", 30, status="dissolved")))[0][1] == "resolved"


def test_a_ring_of_dust_is_only_information():
    dust = community("c", "abcd", 0, parts=ScoreParts(1, 1, 0.001, 1, 0))
    assert brief(Scene().see(dust)) == [("community_formed", "info", "c")]


def test_a_milder_alert_does_not_hide_a_graver_one():
    scene = Scene({"rules.round_trip.severity": "info"})
    scene.see(community("c", "abcd", 0, "cycle"))
    assert brief(scene.see(community("c", "abcd", 60))) == [
        ("community_formed", "warning", "c"),
        ("round_trip", "resolved", "c"),
    ]


def test_growth_is_measured_from_the_size_last_reported():
    scene = Scene({"rules.community_formed.enabled": False})
    sizes = [6, 7, 8, 9, 10, 13, 14]
    news = [scene.see(community("c", "abcdefghijklmn"[:size], size * 2 * DAY)) for size in sizes]
    grew = [a.figures for alerts in news for a in alerts if a.status == "firing"]
    assert [(figures["size_before"], figures["size"]) for figures in grew] == [(6, 9), (9, 14)]


def test_a_watched_member_is_named():
    (alert,) = Scene({"watch.addresses": ["b"]}).see(community("c", "abc", 0))
    assert alert.summary == "3 addresses pass money round; b is watched."


def test_ids_come_from_content():
    first, second = Scene(), Scene()
    second.see(community("earlier", "xyz", 0))
    assert first.see(community("c", "abc", 60)) == second.see(community("c", "abc", 60))


def test_open_alerts_are_bounded(monkeypatch):
    monkeypatch.setattr(open_alerts, "MAX_OPEN", 3)
    scene = Scene()
    news = [scene.see(community(f"c{n}", [f"{n}{m}" for m in "abc"], n)) for n in range(4)]
    assert brief(news[3]) == [
        ("community_formed", "warning", "c3"),
        ("community_formed", "resolved", "c0"),
    ]
