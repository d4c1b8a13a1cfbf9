"""The real commands: signals, systemd, the lock, and a disk that fails."""

import json
import os
import re
import resource
import socket
import subprocess
from pathlib import Path

import pytest

from tests.support.broker import any_broker, new_topic
from tests.support.daemon import PATIENCE_SECONDS, Daemon
from tests.support.environment import ROOT, program, run_streamd
from tests.support.in_process import START, ring_rows

BRISK = {"state.checkpoint_interval": "0.2s", "daemon.quiet": "0.2s", "daemon.log_format": "json"}


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with any_broker(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.fixture
def topic(broker):
    return broker.create(new_topic())


def send_ring(broker, topic, number):
    """Its events have no ids, so one that is read twice counts twice."""
    keys, rows = (
        ("source", "target", "weight", "time"),
        ring_rows(f"r{number}-", START + 300 * number),
    )
    broker.send(topic, [json.dumps(dict(zip(keys, row, strict=True))).encode() for row in rows])


def alerts(daemon):
    """With no receiver configured, they go to standard output."""
    return [json.loads(line) for line in daemon.output().split("\n")[:-1]]


def alerted(daemon, node):
    return any(node == alert["node"] or node in alert["members"] for alert in alerts(daemon))


def test_a_full_disk_and_a_truncated_checkpoint_lose_nothing(tmp_path, broker, topic):
    with Daemon(
        tmp_path, "run", "--brokers", broker.address, "--topic", topic, settings=BRISK
    ) as daemon:
        send_ring(broker, topic, 0)
        daemon.wait_for_metric("streamd_recomputes_total", 1)
        daemon.wait_for_metric("streamd_checkpoints_total", 2)

        # No file of the process can now be written, wherever it is and whoever runs the test.
        hard = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)[1]
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, hard))
        send_ring(broker, topic, 1)
        daemon.wait_for(lambda: daemon.metric("streamd_history_writable") == 0, "the disk to fill")
        assert "cannot be written" in daemon.get("/-/ready").text
        assert daemon.get("/-/healthy").is_success
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (hard, hard))
        daemon.wait_for(lambda: alerted(daemon, "r1-0"), "the alert that was held")
        assert daemon.stop() == 0

        newest = daemon.state / "checkpoint"
        os.truncate(newest, newest.stat().st_size // 2)
        send_ring(broker, topic, 2)
        daemon.start()
        daemon.wait_for(lambda: alerted(daemon, "r2-0"), "the last alert")
        daemon.wait_for_metric("streamd_events_total", 45)
        assert "reading forward from the checkpoint before it" in daemon.log()
        summary = daemon.json("/api/v1/summary")
        assert (summary["events"], summary["transfers"], summary["communities"]) == (45, 45, 3)


def test_a_service_notifies_systemd_reloads_and_keeps_its_secret(tmp_path, broker, topic):
    config = tmp_path / "streamd.toml"
    config.write_text("")
    stream = ["--brokers", broker.address, "--topic", topic]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{topic}")
        manager.settimeout(PATIENCE_SECONDS)
        env = {
            "NOTIFY_SOCKET": f"@{topic}",
            "WATCHDOG_USEC": "90000000",
            "STREAMD_SERVER_TOKEN": "s3cret",
        }
        with Daemon(
            tmp_path, "run", *stream, "--config", config, settings=BRISK, env=env, token="s3cret"
        ) as daemon:
            assert [manager.recv(99), manager.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
            assert daemon.get("/metrics", headers={"Authorization": ""}).status_code == 401
            second = run_streamd(
                "run", *stream, "--state", daemon.state, "--listen", "127.0.0.1:0", status=2
            )
            assert "in use by another streamd" in second.stderr

            (own := tmp_path / "ours.csv").write_text("r0-2,ann\n")
            config.write_text(f'window = "1d"\n[watch]\naddresses = ["r0-1"]\nown = ["{own}"]\n')
            daemon.reload()
            daemon.wait_for(lambda: '"settings": "window"' in daemon.log(), "the reload")
            assert daemon.get("/api/v1/own/r0-2").json()["customer"] == "ann"
            config.write_text("[watch]\nadresses = []\n")
            daemon.reload()
            daemon.wait_for(
                lambda: daemon.metric("streamd_config_last_reload_successful") == 0, "it"
            )
            send_ring(broker, topic, 0)
            daemon.wait_for(
                lambda: any(a["name"] == "watchlist" for a in alerts(daemon)), "a contact"
            )

            assert daemon.stop() == 0
            while manager.recv(99) != b"STOPPING=1":
                pass
    entries = [json.loads(line) for line in daemon.log().splitlines()]
    assert any("did you mean watch.addresses" in entry.get("error", "") for entry in entries)
    for path in (tmp_path / "stderr", tmp_path / "stdout", *daemon.state.rglob("*")):
        assert path.is_dir() or b"s3cret" not in path.read_bytes()


def test_the_demo_finds_groups_documents_its_metrics_and_tidies_up(tmp_path):
    settings = {"alerts.file": tmp_path / "alerts.jsonl", "daemon.log_format": "json"}
    with Daemon(tmp_path, "demo", settings=settings) as daemon:
        assert daemon.url in daemon.output()
        daemon.wait_for_metric("streamd_recomputes_total", 1)
        assert daemon.metric("streamd_communities") > 0
        assert daemon.metric("streamd_alerts_total", rule="round_trip") > 0
        assert daemon.metric("streamd_alerts_total", rule="deposit", severity="critical") > 0
        text = daemon.get("/metrics").text
        assert daemon.stop() == 0
    check = subprocess.run(
        [program("promtool"), "check", "metrics"], input=text, text=True, capture_output=True
    )
    assert (check.returncode, check.stderr) == (0, "")
    documented = re.findall(r"^\| `(streamd_\w+)", (ROOT / "docs/operations.md").read_text(), re.M)
    assert set(re.findall(r"^# TYPE (streamd_\w+)", text, re.M)) == set(documented)
    entries = [json.loads(line) for line in daemon.log().splitlines()]
    messages = [entry["message"] for entry in entries]
    assert messages.index("alert") < messages.index("recomputed")
    assert not Path(entries[messages.index("listening")]["state"]).exists()


def test_run_says_what_it_needs(tmp_path):
    assert "--brokers HOST:PORT --topic NAME" in run_streamd("run", status=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())
