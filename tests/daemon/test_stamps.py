"""Records that are dropped, and the way back from a false clock."""

import time
from contextlib import closing

import pytest

from connectors.errors import InputError
from connectors.events import EventBatch, Reject
from streamd.daemon import loop
from streamd.daemon.rewinding import rewind_state
from streamd.daemon.stamps import Dropping
from streamd.web.metrics import Metrics
from tests.support.environment import run_streamd
from tests.support.in_process import START, Inbox, batch_of, configured, open_daemon, ring

DAY = 86_400.0


@pytest.fixture
def follow(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_POLL_SECONDS", 0.001)
    monkeypatch.setattr(loop, "_PRUNE_SECONDS", 0.0)
    settings = {"daemon__quiet": "0s", "recompute__periodic": False, "watch__addresses": ["thief"]}

    def follow(batches, *sinks, metrics=None):
        daemon = open_daemon(configured(tmp_path, **settings), batches, *sinks, metrics=metrics)
        for _ in range(len(batches) + 3):
            daemon.loop.step()
        daemon.save()
        return closing(daemon)

    return follow


def payments(start, count, payer="a"):
    return batch_of([(payer, f"b{start}-{n}", 1.0, start + n) for n in range(count)])


def test_the_share_goes_by_recent_records_and_needs_a_few():
    dropping = Dropping()
    dropping.observe(accepted=0, late=3, early=0, unreadable=0)
    assert (dropping.share, dropping.problem) == (0, "")
    dropping.observe(1_000_000, 0, 0, 0)
    dropping.observe(0, 0, 50, 0)
    assert dropping.share == pytest.approx(1 - 0.98**50)
    assert "too far ahead" in dropping.problem
    dropping.observe(50, 0, 0, 0)
    assert not dropping.problem


def test_a_stream_that_cannot_be_read_is_a_problem(follow):
    with follow([EventBatch.empty([Reject("t[0]@7", "not JSON", "{")] * 20)]) as daemon:
        assert "cannot be read" in daemon.loop.stamps.problem


def test_a_false_clock_is_reported_deletes_no_history_and_can_be_undone(follow, tmp_path):
    false_time, metrics, inbox = START + 400 * DAY, Metrics(), Inbox()
    batches = [ring("r"), payments(false_time, 1000, "thief"), payments(START + 500, 60)]
    with follow(batches, metrics=metrics) as daemon:
        assert "older than the window" in daemon.loop.stamps.problem
        assert "streamd rewind" in daemon.loop.stamps.problem
        assert metrics.registry.get_sample_value("streamd_dropped_records_ratio") > 0.5
        assert daemon.history.count_alerts(node="r0", status="resolved") == 1
        with pytest.raises(InputError, match="in use"):
            rewind_state(tmp_path, START, reread=False)

    said = run_streamd("rewind", tmp_path, "--to", "2023-11-14T22:24:00Z").stdout
    assert "Dropped 1,000 transfers" in said
    with follow([*batches, payments(START + 700, 1, "thief")], inbox) as daemon:
        assert (daemon.engine.graph.clock, daemon.engine.graph.transfers) == (START + 700, 1)
        assert daemon.history.count_alerts(node="r0") == 1
        daemon.senders.all[0].step(0)
    (paid,) = (it for it in inbox.alerts if (it["name"], it["status"]) == ("watchlist", "firing"))
    assert (paid["time"], paid["figures"]["transfers"]) == (START + 700, 1)
    with pytest.raises(InputError, match="Nothing was changed"):
        rewind_state(tmp_path, time.time(), reread=False)


def test_going_back_keeps_what_the_false_clock_had_not_expired(follow, tmp_path):
    batches = [payments(START, 1, "thief"), ring("r"), payments(START + 20 * DAY, 3)]
    with follow(batches):
        pass
    assert rewind_state(tmp_path, START + DAY, reread=True) == (START + 20 * DAY + 2, 3, 16)
    with follow([payments(START + DAY + 1, 2)]) as daemon:
        assert daemon.engine.graph.transfers == 18
        assert daemon.engine.monitor.exposure_of(f"b{START}-0")[0].received == 1
        (alert,) = daemon.history.alerts(name="watchlist")
        assert alert.figures["transfers"] == 1
        assert [community.members[0] for community in daemon.engine.communities()] == ["r0"]
