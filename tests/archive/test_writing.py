"""The archive behind a short window holds what a window of all time would."""

import errno
import json
import shutil
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from connectors.archive.reading import Archive
from connectors.errors import InputError
from connectors.events import EventBatch
from streamd.daemon.rewinding import rewind_state
from streamd.graph.unloading import records_in
from tests.daemon.test_crashes import Chaos
from tests.state.make_fixture import COIN_SETTINGS, FIXTURES, SETTINGS
from tests.support.archives import (
    archived,
    archiving,
    coins,
    forking_chain,
    graph_of,
    ledger,
    save,
    shrink,
    transfers,
)
from tests.support.chains import Feed, block, core, old, pay
from tests.support.in_process import START, configured, open_daemon
from tests.support.inputs import read_paths

DAY = 86_400.0
QUIET = {"recompute__periodic": False, "threads": 1, "state__checkpoint_interval": "0s"}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    shrink(monkeypatch)


def daily(first, count, step=DAY):
    """A payment a day, with an id."""
    days = range(first, first + count)
    ends = [f"a{day}" for day in days], [f"a{day + 1}" for day in days]
    return EventBatch.of_edges(*ends, 1.0, [START + step * it for it in days], map(str, days))


def hourly(first, count):
    """A daemon doubts the longer steps."""
    return daily(first, count, 3600.0)


def follow(config, batches):
    with closing(open_daemon(config, batches)) as daemon:
        while int(daemon.source.position()) < len(batches):
            daemon.loop.step()
        daemon.save()


def plain_rows(folder):
    """As a user of DuckDB sees them."""
    files = f"{folder}/archive/transfers/*.parquet"
    return duckdb.sql(f"select * from '{files}' order by row").fetchall()


@pytest.mark.parametrize("seed", range(6))
def test_deletes_upserts_duplicates_and_late_records_reach_beyond_the_window(tmp_path, seed):
    batches = ledger(seed)
    with archiving(tmp_path, window="10m", max_edges=[1000, 6][seed % 2]) as (engine, writer):
        for number, batch in enumerate(batches):
            engine.graph.apply(batch)
            if number % 7 == seed:
                save(engine, writer)
        save(engine, writer)
    found, expected = archived(tmp_path), graph_of(batches)
    assert engine.graph.counters.late and engine.graph.transfers < expected.transfers / 3
    assert transfers(found) == transfers(expected)
    assert found.live_rows == expected.live_rows  # the nodes' attributes too
    fees = [it.edge_attribute("fee")[it.all_transfers().index] for it in (found, expected)]
    np.testing.assert_array_equal(*fees)
    assert (found.unit, found.assets) == ("USD", {"EUR": "EUR"})
    assert len(plain_rows(tmp_path)) == len(transfers(expected))


@pytest.mark.parametrize("window", ["all", "100m"])
@pytest.mark.parametrize("seed", range(3))
def test_forks_and_replaced_transactions_leave_the_archive(tmp_path, seed, window):
    batches = forking_chain(seed)
    with archiving(tmp_path, window=window) as (engine, writer):
        for number, batch in enumerate(batches):
            engine.graph.apply(batch)
            if number % 5 == seed:
                save(engine, writer)
        save(engine, writer)
    found, expected = archived(tmp_path), graph_of(batches)
    assert expected.counters.retracted
    assert transfers(found) == transfers(expected)
    assert coins(found) == coins(expected)
    assert len(plain_rows(tmp_path)) == len(transfers(expected))


def test_a_fork_that_is_deeper_than_the_window_is_undone(tmp_path):

    first, lost, won = (pay(id, [old(id)], ("payee", 5)) for id in ("first", "lost", "won"))
    blocks = [block(1, first), block(2, lost), block(3, pay("more", [], ("miner", 1)))]
    blocks += [block(2, won, name="b"), *(block(it, name="b", parent="b") for it in (3, 4))]
    feed = Feed()
    with archiving(tmp_path, window="5m") as (engine, writer):
        for each in blocks:
            engine.graph.apply(feed(core(each)))
            save(engine, writer)
    assert coins(archived(tmp_path)).keys() == {"first", "won"}


@pytest.mark.parametrize("stream", [forking_chain, ledger])
def test_a_run_with_kills_leaves_the_archive_of_an_unbroken_one(tmp_path, monkeypatch, stream):
    batches, settings = stream(1, 8 if stream is forking_chain else 60), {"window": "2h", **QUIET}
    follow(configured(tmp_path / "calm", **settings), batches)
    chaos, config = Chaos(monkeypatch, 1, files=8), configured(tmp_path / "killed", **settings)
    chaos.survive(tmp_path / "killed", lambda: follow(config, batches))
    assert chaos.crashes.total() >= 8
    assert plain_rows(tmp_path / "killed") == plain_rows(tmp_path / "calm")
    assert coins(archived(tmp_path / "killed")) == coins(graph_of(batches))


def test_a_damaged_checkpoint_takes_the_archive_back_with_it(tmp_path):
    config, batches = configured(tmp_path, window="10h", **QUIET), [hourly(0, 40), hourly(40, 90)]
    follow(config, batches)
    (tmp_path / "checkpoint").write_bytes(b"damaged")
    follow(config, batches)
    assert transfers(archived(tmp_path)) == transfers(graph_of(batches))


def test_ingestion_waits_while_the_disk_is_full(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    batches = [hourly(first, 40) for first in (0, 40, 80)]
    with closing(open_daemon(configured(tmp_path, window="30d", **QUIET), batches)) as daemon:
        with monkeypatch.context() as patch:
            patch.setattr(pq.ParquetWriter, "write_table", full)
            patch.setattr("time.sleep", lambda _: None)
            daemon.loop.step()
            daemon.archive.view()
            daemon.loop.step()
            assert "No space left" in daemon.recorder.problem
            assert daemon.source.position() == b"1"
        daemon.loop.step()
        daemon.loop.step()
        daemon.save()
    assert transfers(archived(tmp_path)) == transfers(graph_of(batches))


def test_a_source_that_begins_anew_doubles_nothing(tmp_path):
    untagged = EventBatch.of_edges("xx", "yy", 2.0, START)
    config, batches = configured(tmp_path, window="10h", **QUIET), [untagged, hourly(0, 50)]
    follow(config, batches)
    for name in ("checkpoint", "checkpoint.previous"):
        (tmp_path / name).unlink()
    follow(config, [*batches, hourly(50, 5)])
    assert transfers(archived(tmp_path)) == transfers(graph_of([*batches, hourly(50, 5)]))


def test_a_rewind_forgets_the_same_in_the_archive(tmp_path):
    config = configured(tmp_path, window="10h", **QUIET)
    follow(config, [hourly(0, 50)])
    rewind_state(tmp_path, START + 19.5 * 3600, reread=True)
    assert transfers(archived(tmp_path)) == transfers(graph_of([hourly(0, 20)]))
    follow(config, [hourly(0, 30)])
    assert transfers(archived(tmp_path)) == transfers(graph_of([hourly(0, 30)]))


def test_an_age_drops_whole_days_and_says_so(tmp_path):
    notes = []
    with archiving(tmp_path, notes, window="1d", archive__max_age="30d") as (engine, writer):
        engine.graph.apply(daily(0, 100))
        save(engine, writer)
    manifest = Archive.open(tmp_path).manifest
    assert transfers(archived(tmp_path)) == transfers(graph_of([daily(69, 31)]))
    assert (manifest.dropped.transfers, manifest.transfers) == (69, 31)
    assert notes == [
        "the archive dropped 69 transfers from 2024-01-22 00:00:00 UTC and earlier, "
        "to stay within archive.max_age"
    ]


def test_a_size_drops_the_oldest_files_and_says_so(tmp_path):
    notes = []
    with archiving(tmp_path, notes, window="1d", archive__max_gb=1e-4) as (engine, writer):
        engine.graph.apply(daily(0, 500))
        save(engine, writer)
        assert 50_000 < writer.size() <= 100_000
    gone = Archive.open(tmp_path).manifest.dropped.transfers
    assert transfers(archived(tmp_path)) == transfers(graph_of([daily(gone, 500 - gone)]))
    assert f"dropped {gone} transfers" in notes[0] and notes[0].endswith("archive.max_gb")


def test_duckdb_and_pandas_read_it_as_it_is(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text(
        "from,to,amount,currency,time,tx_hash\n"
        "ann,bob,5,USD,2024-03-01T10:00:00Z,t1\n"
        "bob@example.com,cy,7.5,EUR,2024-03-02T10:00:00.25Z,t2\n"
    )
    with archiving(tmp_path) as (engine, writer):
        engine.graph.apply(read_paths(log).batch)
        save(engine, writer)
    expected = [
        (pd.Timestamp("2024-03-01 10:00"), "ann", "bob", 5.0, "USD", "t1"),
        (pd.Timestamp("2024-03-02 10:00:00.25"), "bob@example.com", "cy", 7.5, "EUR", "t2"),
    ]
    frame = pd.read_parquet(tmp_path / "archive" / "transfers")
    assert list(frame.columns[:6]) == ["time", "source", "target", "amount", "asset", "tx"]
    assert [tuple(row)[:6] for row in frame.itertuples(index=False)] == expected
    assert [row[:6] for row in plain_rows(tmp_path)] == expected
    relation = duckdb.from_arrow(Archive.open(tmp_path).dataset())
    assert relation.sum("amount").fetchall() == [(12.5,)]
    (batch,) = Archive.open(tmp_path).batches(since=expected[1][0].timestamp())
    assert batch.source.to_pylist() == ["bob@example.com@EUR"]


def test_a_damaged_file_is_named_and_a_later_version_is_refused(tmp_path):
    follow(configured(tmp_path, **QUIET), [daily(0, 50)])
    path = tmp_path / "archive/transfers/00000000.parquet"
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match=r"transfers/00000000\.parquet is damaged"):
        archived(tmp_path)
    (tmp_path / "archive/manifest.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(InputError, match="has format version 2"):
        open_daemon(configured(tmp_path, **QUIET), [])


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-2/coins"])
def test_a_released_state_begins_an_archive_with_its_window(tmp_path, name):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "state")
    config = configured(folder, **(COIN_SETTINGS if "coins" in name else SETTINGS))
    with closing(open_daemon(config, [])) as daemon:
        daemon.save()
    window, found = daemon.engine.graph, archived(folder)
    assert transfers(found) == transfers(window) != []
    assert coins(found) == coins(window)


@pytest.mark.parametrize("stream", [forking_chain, ledger])
def test_the_records_of_a_window_build_it_again(stream):
    graph, (*earlier, last) = graph_of(stream(2)[:-1]), stream(2)
    again = graph_of(records_in(graph))
    for each in (graph, again):  # which the last batch must find to be upserts, or its parents
        each.apply(EventBatch.concat([earlier[-1], last]) if stream is forking_chain else last)
    assert transfers(again) == transfers(graph)
    assert coins(again) == coins(graph)
