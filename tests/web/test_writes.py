"""Notes and labels in real processes: the guards, a kill, and new replays."""

import hashlib
import json
from contextlib import closing
from threading import Thread

import httpx

from tests.support.environment import run_streamd
from tests.support.in_process import (
    START,
    Inbox,
    batch_of,
    configured,
    open_daemon,
    ring_rows,
    write_log,
)
from tests.web.casework import read, served

TOKEN = "correct-horse-battery-staple"
PAYMENTS = [("a", "b", 10.0, START + 200), ("b", "c", 10.0, START + 300)]


def client(url):
    headers = {"Authorization": f"Bearer {TOKEN}"}
    return httpx.Client(base_url=f"{url}/api/v1/", headers=headers, trust_env=False, timeout=240)


def test_what_was_acknowledged_survives_a_kill_a_resume_and_a_new_replay(tmp_path):
    log, out = write_log(tmp_path / "log.csv", ring_rows("r", START) + PAYMENTS), tmp_path / "out"
    run_streamd("replay", log, "--out", out)
    history = (out / "state" / "history.sqlite").read_bytes()
    with served(out, f"--set=server.token={TOKEN}") as (url, process), client(url) as api:
        path = f"alerts/{read(api, 'alerts')['items'][0]['id']}"
        refused = [{"Authorization": ""}, {"Origin": "http://other.example"}, {"Origin": "null"}]
        statuses = [
            api.put(f"{path}/triage", json={"note": "no"}, headers=it).status_code for it in refused
        ]
        assert statuses == [401, 403, 403]
        api.put(
            "labels/a", json={"label": "Thief", "watch": True}, headers={"Origin": url}
        ).raise_for_status()
        raised = read(api, "alerts", node="a")["items"]
        api.put(
            f"{path}/triage", content=json.dumps({"state": "escalated", "note": "kept"})
        ).raise_for_status()
        process.kill()
    assert (out / "state" / "history.sqlite").read_bytes() == history
    run_streamd("replay", log, "--out", out, "--resume")
    run_streamd("replay", log, "--out", out)
    with served(out) as (url, _), client(url) as api:
        assert [it["note"] for it in read(api, path)["triage"]["trail"]] == ["kept"]
        assert read(api, "alerts", node="a")["items"] == raised != []
        assert hashlib.sha256(log.read_bytes()).hexdigest() in api.get(f"{path}/report").text


def test_the_daemon_watches_a_labelled_address_from_the_next_turn_and_after_a_restart(tmp_path):
    config, log, inbox = configured(tmp_path), [batch_of(PAYMENTS)], Inbox()
    with closing(open_daemon(config, log, inbox)) as daemon:
        daemon.loop.step()
        daemon.history.notes.set_label("a", watch=True)
        request = Thread(target=daemon.loop.labelling.request)
        request.start()
        while request.is_alive():
            daemon.loop.step()
        assert {it.name for it in daemon.history.alerts(node="a")} == {"watchlist", "exposure"}
        assert daemon.history.outbox.size("inbox") == 2
    with closing(open_daemon(config, log, inbox)) as daemon:
        assert daemon.engine.monitor.watched == ("a",)
