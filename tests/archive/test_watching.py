"""An address that is watched late is followed as if it had been watched all along."""

from contextlib import closing

import pytest

from connectors.events import EventBatch
from connectors.tags import Tag
from tests.archive.test_window_edge import api_of, replayed
from tests.support.chains import BTC, Feed, block, core, old, pay
from tests.support.in_process import START, configured, open_daemon, write_log
from tests.web.casework import read

HOUR = 3600.0
THIEF = {"thief": Tag("thief", watch=True)}
SETTINGS = {"window": "10h", "recompute__periodic": False, "threads": 1}
# Ann pools the 100 with 100 of her own, so half of whatever she pays is the thief's.
THEFT = [
    ("saver", "ann", 100.0, 0),
    ("thief", "ann", 100.0, 1),
    ("ann", "bob", 80.0, 2),
    ("ann", "cy", 60.0, 35),
    ("bob", "dan", 20.0, 36),
]


def hourly(rows, hours=range(40)):
    """A batch for each hour, with other people's payment in it."""
    return [
        EventBatch.of_edges(*zip(*((*it[:3], START + HOUR * hour) for it in own), strict=True))
        for hour in hours
        if (own := [("x", "y", 1.0), *(row for row in rows if row[3] == hour)])
    ]


def drain(daemon, batches):
    while int(daemon.source.position()) < len(batches) or daemon.engine.awaited:
        daemon.loop.step()
    daemon.history.record(daemon.engine.close_tick())


def label(daemon, labels):
    daemon.engine.set_labels(labels)
    daemon.history.record(daemon.engine.close_tick())


def held(daemon, *names):
    exposures = (it for name in names for it in daemon.engine.monitor.exposure_of(name))
    return {(it.origin, it.node): pytest.approx(it.held) for it in exposures if it.held}


def exposure_alerts(daemon):
    return [it for it in daemon.engine.monitor.open_alerts() if it.name == "exposure"]


@pytest.mark.parametrize("later", [[], [("thief", "eve", 50.0, 37)]], ids=["dormant", "active"])
def test_a_label_follows_pooled_money_from_before_the_window(tmp_path, later):
    batches, names = hourly(THEFT + later), ("ann", "bob", "cy", "dan", "eve", "fay")
    expected = {"ann": 30, "bob": 30, "cy": 30, "dan": 10} | {it[1]: it[2] for it in later}
    with closing(open_daemon(configured(tmp_path, **SETTINGS), batches)) as daemon:
        drain(daemon, batches)
        label(daemon, THIEF)
        drain(daemon, batches)
        assert held(daemon, *names) == {("thief", name): it for name, it in expected.items()}
        (alert,) = exposure_alerts(daemon)
        assert alert.figures["amount"] == 100 + 50 * len(later)
        assert alert.figures["transfers"] == 4 + len(later)
        assert len(daemon.history.evidence.of(alert.id)) == 4 + len(later)
        daemon.save()
    batches += hourly([("ann", "fay", 30.0, 40)], [40])
    config = configured(tmp_path, watch__addresses=["thief"], **SETTINGS)
    with closing(open_daemon(config, batches)) as daemon:
        drain(daemon, batches)
        assert held(daemon, "ann", "fay") == {("thief", "ann"): 15, ("thief", "fay"): 15}


def test_a_restart_with_a_longer_list_follows_coins_from_before_the_window(tmp_path):
    theft = pay("theft", [old("thief", 2 * BTC)], ("mule", BTC), ("sleeper", BTC))
    clean = pay("clean", [old("saver", 3 * BTC)], ("mule", 3 * BTC), ("sleeper", 0))
    onward = pay("onward", [theft[0], clean[0]], ("a", BTC), ("b", 3 * BTC))
    spent = {1: [theft], 2: [clean], 90: [onward], 101: [pay("woken", [theft[1]], ("c", BTC))]}
    feed, heights = Feed(), [1, 2, *range(6, 100, 6), 101]
    batches = [
        feed(core(block(it, *spent.get(it, [pay(f"t{it}", [], ("miner", 1))])))) for it in heights
    ]
    with closing(open_daemon(configured(tmp_path, **SETTINGS), batches[:-1])) as daemon:
        drain(daemon, batches[:-1])
        daemon.save()
    config, so_far = configured(tmp_path, watch__addresses=["thief"], **SETTINGS), batches[:-1]
    with closing(open_daemon(config, so_far)) as daemon:
        drain(daemon, so_far)
        found = held(daemon, "mule", "sleeper", "a", "b")
        assert found == {("thief", "sleeper"): 1, ("thief", "a"): 0.25, ("thief", "b"): 0.75}
        so_far.append(batches[-1])
        drain(daemon, so_far)
        assert held(daemon, "sleeper", "c") == {("thief", "c"): 1}


def test_money_that_a_newly_watched_mule_passed_on_counts_once(tmp_path):
    batches = hourly([("thief", "mule", 100.0, 1), ("mule", "bob", 100.0, 2)])
    config = configured(tmp_path, watch__addresses=["thief"], **SETTINGS)
    with closing(open_daemon(config, batches)) as daemon:
        drain(daemon, batches)
        label(daemon, {"mule": Tag("mule", watch=True)})
        drain(daemon, batches)
        assert held(daemon, "mule", "bob") == {("mule", "bob"): 100}
        assert [it.figures["amount"] for it in exposure_alerts(daemon)] == [100]


def test_a_stop_before_the_past_has_come_does_not_lose_it(tmp_path):
    batches = hourly([*THEFT, ("thief", "eve", 50.0, 37)])
    with closing(open_daemon(configured(tmp_path, **SETTINGS), batches)) as daemon:
        drain(daemon, batches)
        label(daemon, THIEF)
        assert held(daemon, "eve", "dan") == {("thief", "eve"): 50}
        daemon.save()
    config = configured(tmp_path, watch__addresses=["thief"], **SETTINGS)
    with closing(open_daemon(config, batches)) as daemon:
        drain(daemon, batches)
        assert held(daemon, "eve", "dan") == {("thief", "eve"): 50, ("thief", "dan"): 10}


def test_a_label_in_a_served_replay_does_the_same(tmp_path):
    rows = [(*it[:3], START + HOUR * it[3]) for it in [*THEFT, ("x", "y", 1.0, 20)]]
    out = replayed(write_log(tmp_path / "log.csv", rows), tmp_path / "out", **SETTINGS)
    with api_of(out) as api:
        api.put("labels/thief", json={"watch": True}).raise_for_status()
        assert [it["held"] for it in read(api, "nodes/dan")["exposures"]] == [10]
        assert read(api, "alerts", name="exposure")["total"] == 1


def test_a_newly_listed_mixers_deposit_from_before_the_window_is_reported(tmp_path):
    (own := tmp_path / "own.txt").write_text("bob\n")
    batches, config = (
        hourly(THEFT),
        configured(tmp_path / "state", watch__own=[str(own)], **SETTINGS),
    )
    with closing(open_daemon(config, batches)) as daemon:
        drain(daemon, batches)
        label(daemon, {"thief": Tag("thief", category="mixer")})
        drain(daemon, batches)
        (alert,) = daemon.engine.monitor.open_alerts()
        assert (alert.name, alert.node, alert.figures["exposed"]) == ("deposit", "bob", 40)
