import errno
import sqlite3
from contextlib import closing, contextmanager

import pytest

from connectors.errors import InputError
from connectors.events import EventBatch, Reject
from connectors.sources.live import LiveSource
from streamd.daemon import loop, recomputing
from streamd.replay.driver import replay
from streamd.replay.job import ReplayJob, ReplayProgress
from streamd.replay.takeover import make_folder
from streamd.state.database import Database
from streamd.state.folder import StateFolder
from streamd.web.metrics import Metrics
from tests.support.daemon import eventually
from tests.support.in_process import (
    START,
    Inbox,
    batch_of,
    configured,
    open_daemon,
    ring,
    ring_rows,
    write_log,
)


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(loop, "_POLL_SECONDS", 0.001)
    monkeypatch.setattr(loop, "_SAMPLE_SECONDS", 0.0)


@pytest.fixture
def metrics():
    return Metrics()


@pytest.fixture
def start(tmp_path, metrics):
    def start(batches, *sinks, **settings):
        config = configured(tmp_path / "state", **{"daemon__quiet": "0s", **settings})
        return closing(open_daemon(config, batches, *sinks, metrics=metrics))

    return start


def turn(daemon, times=5):
    for _ in range(times):
        daemon.loop.step()


def value(metrics, name):
    return metrics.registry.get_sample_value(f"streamd_{name}")


def members(daemon):
    return {community.members[0] for community in daemon.history.communities(status="active")}


def test_a_quiet_stream_closes_its_tick_and_is_recomputed(start, metrics):
    with start([batch_of(ring_rows("a", START, size=4, laps=1))]) as daemon:
        turn(daemon)
        assert members(daemon) == {"a0"}
        assert (value(metrics, "events_total"), value(metrics, "recomputes_total")) == (4, 1)
        assert daemon.history.centrality("a0", "markov")[0].rank == 1
        assert (
            metrics.registry.get_sample_value("streamd_alerts_open", {"severity": "warning"}) == 1
        )


def test_nothing_is_checkpointed_while_nothing_changes(start, metrics):
    with start([ring("a")], state__checkpoint_interval="0s") as daemon:
        turn(daemon, 10)
        written = value(metrics, "checkpoints_total")
        turn(daemon, 10)
        assert value(metrics, "checkpoints_total") == written > 0


def test_ingestion_waits_for_a_full_disk_and_loses_nothing(start, metrics, monkeypatch):
    writing = Database.writing

    @contextmanager
    def full(database):
        with writing(database) as writer:
            yield writer
            raise sqlite3.OperationalError("database or disk is full")

    inbox = Inbox()
    with start([ring("a"), ring("b", START + 300)], inbox) as daemon:
        with monkeypatch.context() as patch:
            patch.setattr(Database, "writing", full)
            turn(daemon)
            assert (value(metrics, "history_writable"), value(metrics, "events_total")) == (0, 15)
            with pytest.raises(OSError, match="the last checkpoint stands"):
                daemon.save()
        turn(daemon)
        assert (value(metrics, "history_writable"), members(daemon)) == (1, {"a0", "b0"})
        daemon.senders.all[0].step(0)
        assert {alert["members"][0] for alert in inbox.alerts} == {"a0", "b0"}


def test_a_failed_checkpoint_is_counted_and_tried_again(start, metrics, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with start([ring("a")], state__checkpoint_interval="0s") as daemon:
        with monkeypatch.context() as patch:
            patch.setattr(StateFolder, "save", fail)
            turn(daemon, 10)
        assert value(metrics, "checkpoint_failures_total") >= 1
        assert (value(metrics, "events_total"), value(metrics, "checkpoints_total")) == (15, 0)
        turn(daemon)
    with start([ring("a")]) as daemon:
        assert daemon.engine.summary().events == 15


def test_an_alert_that_is_not_raised_again_after_a_crash_resolves_with_its_cooldown(start):
    inbox = Inbox()
    with start([ring("a")], inbox) as daemon:
        turn(daemon)
    with start([batch_of([("x", "y", 1.0, START + 2 * 86_400)])], inbox) as daemon:
        assert (daemon.engine.summary().events, members(daemon)) == (0, set())
        turn(daemon)
        daemon.senders.all[0].step(0)
    fired = {id for id, status in inbox.reports() if status == "firing"}
    assert fired == {id for id, status in inbox.reports() if status == "resolved"} != set()


def test_tours_and_recomputes_yield_to_a_growing_lag(start, metrics, monkeypatch):
    batches, lags = [], iter(range(200_000, 10**9, 1000))
    with start(batches, daemon__overload_after="0s") as daemon:
        with monkeypatch.context() as patch:
            patch.setattr(LiveSource, "lag", lambda _: next(lags))
            turn(daemon)
            tours, recomputes = value(metrics, "tours_total"), value(metrics, "recomputes_total")
            batches.append(ring("a"))
            turn(daemon)
            assert (value(metrics, "overloaded"), value(metrics, "events_total")) == (1, 15)
            assert value(metrics, "tours_total") == tours
            assert value(metrics, "recomputes_total") == recomputes
            assert value(metrics, "tours_shed_total") > 0
        eventually(lambda: turn(daemon) or value(metrics, "recomputes_total") > recomputes, "it")
        assert value(metrics, "overloaded") == 0


def test_a_failed_recompute_is_counted_and_tried_again(start, metrics, monkeypatch):
    monkeypatch.setattr(recomputing, "_RETRY_SECONDS", 0.0)
    with start([ring("a")]) as daemon:
        begin = daemon.engine.begin_recompute
        with monkeypatch.context() as patch:
            patch.setattr(daemon.engine, "begin_recompute", lambda f: begin(f) and (lambda: 1 / 0))
            turn(daemon)
        assert value(metrics, "recompute_failures_total") >= 1
        turn(daemon)
        assert value(metrics, "recomputes_total") == 1


def test_refused_records_are_kept_and_the_stream_goes_on(start, metrics):
    with start([EventBatch.empty([Reject("t[0]@7", "not JSON", "{")]), ring("a")]) as daemon:
        turn(daemon)
        kept = (daemon.folder.path / "rejects.jsonl").read_text()
    assert kept == '{"position":"t[0]@7","reason":"not JSON","excerpt":"{"}\n'
    assert (value(metrics, "rejects_total"), value(metrics, "events_total")) == (1, 15)


def test_a_window_that_no_longer_fits_is_refused_until_it_is_adopted(start, tmp_path):
    with start([ring("a")]) as daemon:
        turn(daemon)
        daemon.save()
    before = {path: path.read_bytes() for path in (tmp_path / "state").rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="window = 30d"):
        start([], window="1h")
    assert {
        path: path.read_bytes() for path in (tmp_path / "state").rglob("*") if path.is_file()
    } == before
    with start([ring("a")], window="1h", state__adopt_settings=True) as daemon:
        assert daemon.engine.summary().events == 15


def test_a_lost_history_is_refilled_from_the_checkpoint(start, tmp_path):
    with start([ring("a")]) as daemon:
        turn(daemon)
        daemon.save()
    (tmp_path / "state" / "history.sqlite").unlink()
    with start([ring("a")]) as daemon:
        assert members(daemon) == {"a0"}
        assert daemon.history.alerts(status="firing")[0].members[0] == "a0"


def test_the_daemon_follows_a_backfill_and_pages_only_for_what_is_new(start, tmp_path):
    rows = ring_rows("old", START) + ring_rows("both", START + 600, laps=1)[:3]
    log = write_log(tmp_path / "log.csv", rows)
    replay(ReplayJob([str(log)], tmp_path, configured("unused")), ReplayProgress())
    inbox = Inbox()
    with start([batch_of(ring_rows("both", START + 600)[3:])], inbox) as daemon:
        turn(daemon)
        daemon.senders.all[0].step(0)
        daemon.save()
        assert (daemon.engine.summary().events, members(daemon)) == (30, {"old0", "both0"})
    assert {alert["members"][0] for alert in inbox.alerts} == {"both0"}
    with pytest.raises(InputError, match="holds a daemon's state"):
        make_folder(tmp_path, [str(log)])
