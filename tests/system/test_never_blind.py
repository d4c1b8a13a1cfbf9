"""The real daemon with wrong stamps, a kill at its start, and receivers that are hard to reach."""

import json
import os
import signal
import subprocess
import time

import pytest

from tests.support.broker import Broker, new_topic
from tests.support.daemon import Daemon, eventually
from tests.support.environment import STREAMD
from tests.support.monitoring import Alertmanager
from tests.support.receiver import Receiver

HOUR, DAY = 3600, 86_400
YEAR_2100 = 4_102_444_800
BRISK = {"daemon.quiet": "0.1s", "recompute.periodic": "false", "kafka.idle_seconds": 0.05}


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


def payment(source, target, time):
    return json.dumps({"source": source, "target": target, "weight": 10, "time": time}).encode()


def payments(name, start, count):
    return [payment(f"{name}{n}", f"{name}{n}-to", start + n / 100) for n in range(count)]


def running(folder, broker, topic, settings):
    stream = "--brokers", broker.address, "--topic", topic
    return Daemon(folder, "run", *stream, settings=BRISK | settings)


def test_no_shape_of_wrong_stamp_costs_a_good_record_or_an_alert(tmp_path, broker):
    now, topic = int(time.time()), broker.create(new_topic(), 2)
    then, thieves = now - 400 * DAY, [f"thief{n}" for n in range(9)]
    settings = {"watch.addresses": ",".join(thieves), "state.checkpoint_interval": "0.5s"}
    broker.send(topic, payments("unset", 0, 6), 0)
    with running(tmp_path, broker, topic, settings) as daemon:
        daemon.wait_for_metric("streamd_events_total", 6)

        def survives(wrong, start, transfers):
            """Good records on both sides of the wrong ones, and then a watched payment."""
            thief = thieves.pop()
            before, after = payments(f"{thief}a", start, 50), payments(f"{thief}b", start + 1, 49)
            broker.send(topic, [*before, *wrong, *after, payment(thief, "x", start + 2)], 0)
            daemon.wait_for(lambda: f'"node":"{thief}"' in daemon.output(), f"{thief}'s alert")
            assert daemon.metric("streamd_graph_transfers") == transfers
            daemon.wait_until_ready()

        survives([], then, 100)
        survives(payments("month", then + 29 * DAY, 1), then + 10, 200)
        survives(payments("year", then + 365 * DAY, 5), then + 20, 300)
        survives([], now - 100, 100)  # the backlog ends, and rightly leaves the window
        survives(payments("month", now + 29 * DAY, 1), now - 90, 200)
        survives(payments("century", YEAR_2100, 5), now - 80, 300)
        survives(payments("unset", 0, 6), now - 70, 400)

        broker.send(topic, payments("zone", now + 8 * HOUR, 100), 1)
        daemon.wait_for(lambda: "too far ahead" in daemon.get("/-/ready").text, "unreadiness")
        assert daemon.metric("streamd_dropped_records_ratio") > 0.5
        survives([], now - 60, 500)
        survives(payments("block", now + 2 * HOUR, 1), now - 50, 601)

        assert daemon.metric("streamd_early_events_total") == 112
        assert len((daemon.state / "rejects.jsonl").read_text().splitlines()) == 112
        assert daemon.json("/api/v1/alerts?name=watchlist")["total"] == 9


def test_a_kill_right_after_starting_at_the_end_loses_and_doubles_nothing(tmp_path, broker):
    now, topic = int(time.time()) // 60 * 60 - 20, broker.create(new_topic())
    thieves = [f"thief{n}" for n in range(24)]
    broker.send(topic, [payment("thief0", "before-the-start", now - 500)])
    with Receiver() as people:
        people.status = lambda body: 413 if len(body) > 64_000 else 200
        settings = {"watch.addresses": ",".join(thieves), "rules.exposure.enabled": "false"}
        settings |= {"kafka.start": "end", "alerts.webhook": people.url}

        def pay(start):
            """From `now - 400` on, that is the first 40 seconds of one tick."""
            rows = [(thief, n) for n in range(40) for thief in thieves]
            broker.send(topic, [payment(it, f"{start}-{it}-{n:064}", start + n) for it, n in rows])

        def delivered():
            alerts = [
                it for request in people.requests for it in json.loads(request.body)["alerts"]
            ]
            return {(it["node"], it["id"]) for it in alerts if it["name"] == "watchlist"}

        with running(tmp_path, broker, topic, settings) as daemon:
            daemon.wait_until_ready()
            daemon.kill()
            pay(now - 400)
            daemon.start()
            daemon.wait_for(lambda: len(delivered()) >= 24, "an alert on each")
            daemon.kill()
            pay(now - 359)  # this time the same tick has more in it
            daemon.start()
            daemon.wait_for_metric("streamd_events_total", 2 * 24 * 40)

            def as_they_stand():
                listed = daemon.json("/api/v1/alerts?name=watchlist")["items"]
                return [alert["figures"]["transfers"] for alert in listed] == [80] * 24

            daemon.wait_for(as_they_stand, "the API to show all that was paid")
            assert daemon.stop() == 0
    assert sorted(node for node, _ in delivered()) == sorted(thieves)
    assert sum(len(request.body) for request in people.requests) > 2 * 64_000


def test_alertmanager_tells_a_person_of_every_alert_of_a_backlog(tmp_path, broker):
    start, topic = int(time.time()) - 25 * DAY, broker.create(new_topic())
    thieves = [f"thief{n}" for n in range(10)]
    thefts = [payment(thief, f"x{n}", start + 2 * DAY * n) for n, thief in enumerate(thieves)]
    broker.send(topic, [*thefts, *payments("later", start + 20 * DAY, 1)])
    (tmp_path / "list.csv").write_text("address,category\n" + ",ransomware\n".join([*thieves, ""]))
    with Receiver() as people, Alertmanager(tmp_path / "alertmanager") as alertmanager:
        alertmanager.start(people.url)
        settings = {"watch.lists": tmp_path / "list.csv", "alerts.alertmanager": alertmanager.url}

        def told(status):
            alerts = [
                it for request in people.requests for it in json.loads(request.body)["alerts"]
            ]
            labels = [it["labels"] for it in alerts if it["status"] == status]
            return {
                (it["watched"], it["category"]) for it in labels if it["alertname"] == "watchlist"
            }

        with running(tmp_path, broker, topic, settings) as daemon:
            daemon.wait_for(lambda: len(told("resolved")) == 10, "ten resolutions")
    assert told("firing") == {(thief, "ransomware") for thief in thieves}


def test_a_reload_during_the_start_does_not_end_the_daemon(tmp_path, broker):
    """The config is a pipe, so the signal comes while the daemon is still reading it."""
    os.mkfifo(config := tmp_path / "streamd.toml")
    command = [*STREAMD, "run", "--config", config, "--state", tmp_path, "--listen", "127.0.0.1:0"]
    command += ["--brokers", broker.address, "--topic", new_topic()]
    with (tmp_path / "log").open("w") as log, subprocess.Popen(command, stderr=log) as process:
        try:
            with config.open("w"):
                process.send_signal(signal.SIGHUP)
                config.unlink()
                config.write_text("")
            eventually(lambda: process.poll() or "reloaded" in (tmp_path / "log").read_text(), "it")
            assert process.poll() is None
        finally:
            process.kill()
