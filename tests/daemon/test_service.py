"""The whole daemon, with its threads and server, inside the test's process."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from threading import Event

import httpx
import pytest

from connectors.errors import InputError
from streamd.compute import workers
from streamd.compute.signals import Signals
from streamd.daemon.service import Service
from streamd.state.folder import BACKUPS, NOTES, StateFolder
from streamd.state.notes import Notes
from tests.support.daemon import PATIENCE_SECONDS, eventually
from tests.support.in_process import START, Inbox, configured, open_daemon, parts_of, ring


@contextmanager
def running(config, batches, *sinks):
    signals = Signals()
    service = Service(config, parts_of(config, batches, *sinks), signals)
    client = httpx.Client(base_url=service.server.url, trust_env=False, timeout=PATIENCE_SECONDS)
    with ThreadPoolExecutor(1) as executor, client:
        try:
            yield client, executor.submit(service.run)
        finally:
            signals.stop = True


def saved_events(config):
    with closing(open_daemon(config, [])) as daemon:
        return daemon.engine.summary().events


def test_it_is_healthy_but_not_ready_while_its_state_loads(tmp_path, monkeypatch):
    loaded = Event()
    monkeypatch.setattr(StateFolder, "load", lambda *_: loaded.wait(PATIENCE_SECONDS) and None)
    with running(configured(tmp_path), []) as (client, _):
        paths = ("/-/healthy", "/metrics", "/-/ready", "/api/v1/summary")
        assert [client.get(path).status_code for path in paths] == [200, 200, 503, 503]
        assert "streamd_events_total" not in client.get("/metrics").text
        loaded.set()
        eventually(lambda: client.get("/-/ready").is_success, "readiness")
        assert client.get("/api/v1/summary").json()["events"] == 0


def test_an_emptied_file_of_notes_shows_in_readiness_and_alerts_are_still_read(tmp_path):
    config = configured(tmp_path)
    Path(config.state.directory).mkdir(exist_ok=True)
    Path(config.state.directory, NOTES).touch()
    with running(config, [ring("a")]) as (client, _):
        eventually(lambda: "notes.sqlite is empty" in client.get("/-/ready").text, "the reason")
        assert client.get("/-/ready").status_code == 503
        assert "streamd_notes_usable 0.0" in client.get("/metrics").text
        assert client.get("/api/v1/alerts").is_success


def test_a_failed_backup_is_counted(tmp_path):
    config = configured(tmp_path)
    Path(config.state.directory).mkdir(exist_ok=True)
    with closing(Notes(Path(config.state.directory, NOTES))) as notes:
        notes.set_label("a", label="to be kept")
    Path(config.state.directory, BACKUPS).touch()  # a file, where the folder belongs
    with running(config, []) as (client, _):
        counted = "streamd_backup_failures_total 1.0"
        eventually(lambda: counted in client.get("/metrics").text, "the failure")


def test_a_receiver_that_hangs_holds_up_neither_ingestion_nor_other_receivers(tmp_path):
    hung, sound, released = Inbox("hung"), Inbox("sound"), Event()
    hung.send = lambda _: released.wait(PATIENCE_SECONDS)
    batches = [ring("a"), ring("b", START + 300)]
    with running(configured(tmp_path), batches, hung, sound) as (client, _):
        eventually(lambda: any("b0" in alert["members"] for alert in sound.alerts), "the alert")
        assert 'streamd_alerts_delivered_total{sink="hung"} 0.0' in client.get("/metrics").text
        released.set()


def test_a_dead_thread_ends_the_daemon_after_a_checkpoint(tmp_path):
    broken, config = Inbox(), configured(tmp_path)
    broken.send = lambda _: 1 / 0
    with running(config, [ring("a")], broken) as (_, ended):
        assert str(ended.exception(PATIENCE_SECONDS)) == "the inbox delivery thread has died"
    assert saved_events(config) == 15


def test_stuck_ingestion_fails_the_health_check(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_STALL_SECONDS", -1)
    with running(configured(tmp_path), []) as (client, _):
        answer = client.get("/-/healthy")
    assert (answer.status_code, "stuck" in answer.text) == (503, True)


def test_a_source_that_cannot_go_on_leaves_a_checkpoint_of_what_it_gave(tmp_path):
    config = configured(tmp_path)
    batches = [ring("a"), InputError("offsets 15 to 20 are gone")]
    with running(config, batches) as (_, ended), pytest.raises(InputError, match="are gone"):
        ended.result(PATIENCE_SECONDS)
    assert saved_events(config) == 15
