"""How long a source has been silent, by the conditions of the Prometheus rules."""

import time
from types import SimpleNamespace

import yaml

from connectors.sources.live import ChainProgress
from streamd.daemon import source_watch
from streamd.daemon.source_watch import SourceWatch
from streamd.state.records import Sample
from tests.daemon.test_service import running
from tests.support.daemon import eventually
from tests.support.in_process import Script, configured, ring
from tests.support.monitoring import DEPLOY

NOW, HOUR, DAY = 1.8e9, 3600, 86_400


def seen(watch, events, now):
    watch.observe(events, now)
    return watch.silent_seconds, watch.silence


def test_a_dead_producer_is_told_after_an_hour_and_until_the_next_event():
    watch = SourceWatch(Script([]), [], NOW)
    assert seen(watch, 5, NOW) == (0, "")
    assert seen(watch, 5, NOW + HOUR) == (HOUR, "")
    assert seen(watch, 5, NOW + 3 * HOUR) == (3 * HOUR, "No event has been accepted for 3 hours.")
    assert seen(watch, 6, NOW + 4 * HOUR) == (0, "")


def test_a_restart_does_not_end_a_silence():
    samples = [
        Sample(NOW - hours * HOUR, events, 0, 0, 0, 0) for hours, events in ((6, 4), (5, 9), (1, 9))
    ]
    assert seen(SourceWatch(Script([]), samples, NOW), 9, NOW)[0] == 5 * HOUR


def test_an_old_block_is_a_silence_at_the_tip_and_not_while_catching_up():
    def at(lag_blocks, seconds_later):
        source = SimpleNamespace(progress=lambda: ChainProgress(20, lag_blocks, NOW - 3 * DAY))
        watch = SourceWatch(source, [], NOW)
        watch.observe(1, NOW)
        return seen(watch, 2, NOW + seconds_later)

    assert at(0, 0) == (3 * DAY, "The last block, 20, is 3 days old.")
    assert at(7, 60) == at(None, 60) == (0, "")
    assert at(None, 1800) == (3 * DAY + 1800, "The last block, 20, is 3 days old.")


def test_the_limits_are_those_of_the_prometheus_rules():
    (group,) = yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"]
    rules = {rule["alert"]: rule["expr"] for rule in group["rules"]}
    assert f"events_total[{source_watch.NO_EVENTS_SECONDS // HOUR}h]" in rules["StreamdNoEvents"]
    assert f"> {source_watch.OLD_BLOCK_SECONDS // HOUR} * 3600" in rules["StreamdChainStalled"]
    assert f"height[{source_watch.SAME_HEIGHT_SECONDS // 60}m]" in rules["StreamdChainStalled"]


def test_the_api_tells_of_a_stalled_chain_and_the_daemon_stays_ready(tmp_path, monkeypatch):
    tip = ChainProgress(20, 0, time.time() - 3 * DAY)
    monkeypatch.setattr(Script, "progress", lambda _: tip)
    with running(configured(tmp_path), [ring("a")]) as (client, _):
        eventually(lambda: client.get("/-/ready").is_success, "readiness")
        eventually(lambda: client.get("/api/v1/status").json()["stream"]["silent"], "the silence")
        stream = client.get("/api/v1/status").json()["stream"]
    assert stream["problems"] == ["The last block, 20, is 3 days old."]
    assert stream["silent_seconds"] // DAY == 3
