"""An archive that is held in memory answers as a window of all time does, whatever changes."""

import dataclasses
import random
from functools import partial

import numpy as np
import pytest
from msgspec.structs import replace

from connectors.archive.files import GroupFile
from connectors.events import UNSEEN, EventBatch, Kind
from connectors.own import OwnAddresses
from connectors.tags import Tag
from streamd.archive.index import IndexFile, write_index
from streamd.archive.past import Past
from streamd.archive.screening import Screenings
from streamd.engine import Engine
from streamd.graph import role_changes
from streamd.graph.window import Graph
from tests.archive.test_past import DAY, PIECEMEAL, chain_of, payments
from tests.graph.test_window import saved
from tests.support.archives import archiving, coins, forking_chain, ledger, save, shrink, transfers
from tests.support.in_process import START, configured

THIEF = Tag("a0", abuse="sanction", watch=False)


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    shrink(monkeypatch)


def held(past):
    """The graph that frequent questions share, or None while they get one of their own."""
    graph = past.answer(["a1"], lambda graph: graph, bounds=PIECEMEAL, is_frequent=True).value
    return graph if graph.needs is None else None


def screenings_of(engine, writer=None):
    return Screenings(Past.of(engine, writer), engine.watchlist, PIECEMEAL)


def screened(screenings, *names, **more):
    return replace(screenings.of(*names, **more), coverage=None)


@pytest.mark.parametrize(("stream", "window"), [(ledger, "10m"), (forking_chain, "100m")])
def test_it_follows_forks_deletes_duplicates_and_late_records(
    tmp_path, monkeypatch, stream, window
):
    monkeypatch.setattr("streamd.archive.mirror._FREE_GROUPS", 1000)
    whole, graphs = Graph(), []
    with archiving(tmp_path, window=window) as (engine, writer):
        past = Past.of(engine, writer)
        for number, batch in enumerate(stream(1)):
            engine.graph.apply(batch)
            whole.apply(batch)
            if number % 7 == 0:
                save(engine, writer)
            if past.reaches_beyond:
                graphs.append(graph := held(past))
                assert transfers(graph) == transfers(whole)
                assert not whole.has_coins or coins(graph) == coins(whole)
    assert 1 < len(set(graphs)) < len(graphs)  # it has both begun anew and gone on


def test_screenings_are_the_same_before_during_and_after_loading(tmp_path):
    draw, tags = random.Random(0), [THIEF, Tag("a7", category="exchange")]
    ends = (draw.sample(range(200), 2) for _ in range(400))
    rows = [
        (f"a{a}", f"a{b}", draw.uniform(1, 9), n / 10, f"t{n}") for n, (a, b) in enumerate(ends)
    ]
    everything = Engine(configured(tmp_path, window="all"), tags, analysis=False)
    everything.graph.apply(payments(*rows))
    with archiving(tmp_path, tags=tags, window="10d") as (engine, writer):
        engine.graph.apply(payments(*rows))
        screenings, expected, verdicts = (
            screenings_of(engine, writer),
            screenings_of(everything),
            [],
        )
        assert held(screenings.past) is None
        for *_, id in rows[::-10]:
            found = screened(screenings, transaction=id)
            assert found == screened(expected, transaction=id)
            verdicts.append(found.verdict)
        assert held(screenings.past).transfers == 400
    assert {"exposed", "clear"} <= {*verdicts}


def test_a_late_payment_and_its_deletion_change_the_verdict(tmp_path):
    with archiving(tmp_path, tags=[THIEF], window="1d") as (engine, writer):
        engine.graph.apply(payments(("mule", "shop", 5.0, 3), ("x", "y", 1.0, 50)))
        screenings = screenings_of(engine, writer)
        assert screenings.of("shop").verdict == "clear"
        engine.graph.apply(payments(("a0", "mule", 5.0, 1)))
        assert screenings.of("shop").verdict == "exposed"
        save(engine, writer)
        deletion = EventBatch.of_edges(["a0"], ["mule"], 0.0, START + 50 * DAY, kind=Kind.DELETE)
        engine.graph.apply(deletion)
        assert screenings.of("shop").verdict == "clear"


@pytest.mark.parametrize("is_forgotten", [False, True])
def test_it_follows_the_lists(tmp_path, monkeypatch, is_forgotten):
    if is_forgotten:
        monkeypatch.setattr(role_changes, "_MOST_NAMES", 0)
    token, other = "@0x" + "c" * 40, Tag("unseen", abuse="sanction", watch=False)
    rows = [(f"a{n}{token}", f"a{n + 1}{token}", 5.0, n) for n in range(3)]
    rows += [("p", "large", 9.0, 4, "split"), ("p", "small", 1.0, 4, "split"), ("x", "y", 1.0, 50)]
    with archiving(tmp_path, tags=[other], window="1d") as (engine, writer):
        engine.graph.apply(payments(*rows))
        screenings, lists = screenings_of(engine, writer), engine.watchlist
        first = held(screenings.past)

        def after_loading(tags, own=()):
            lists.replace(lists.prepare(lists.settings, tags, OwnAddresses.of(own)))
            return screenings.of("a3").verdict, screenings.of(transaction="split").node

        assert after_loading([other]) == ("clear", "large")
        assert after_loading([other, THIEF], ["small"]) == ("exposed", "small")
        assert after_loading([THIEF, Tag("a1", category="exchange")]) == ("clear", "large")
        assert after_loading([THIEF]) == ("exposed", "large")
        lists.ours.note("small", "ann")
        lists.ours.mark_noted(["small"])
        assert after_loading([other]) == ("clear", "small")
        assert (held(screenings.past) is first) != is_forgotten


def test_it_keeps_nothing_that_a_limit_drops_and_goes_when_the_archive_outgrows_it(tmp_path):
    limits = {"archive__max_age": "10d", "archive__max_rows_in_memory": 20}
    with archiving(tmp_path, window="1d", **limits) as (engine, writer):
        engine.graph.apply(chain_of(20))
        past = Past.of(engine, writer)
        assert held(past).transfers == 20
        save(engine, writer)
        assert held(past).transfers == 11
        engine.graph.apply(payments(*((f"b{it}", "c", 1.0, 20) for it in range(10))))
        assert held(past) is None


@pytest.mark.parametrize(("stream", "window"), [(ledger, "10m"), (forking_chain, "100m")])
def test_the_groups_kept_of_a_larger_archive_follow_its_changes(tmp_path, stream, window):
    whole = Graph()

    def history(graph, name):
        return sorted(graph.describe(graph.transfers_at(graph.find(name), 10_000)), key=repr)

    with archiving(tmp_path, window=window, archive__max_rows_in_memory=30) as (engine, writer):
        past, asked = Past.of(engine, writer), 0
        for number, batch in enumerate(stream(1)):
            engine.graph.apply(batch)
            whole.apply(batch)
            if number % 7 == 0:
                save(engine, writer)
            if past.reaches_beyond and writer.view().manifest.rows > 30:
                name, asked = whole.describe(whole.all_transfers())[0].target, asked + 1
                question = partial(history, name=name)
                found = past.answer([name], question, bounds=PIECEMEAL, is_frequent=True)
                assert found.value == question(whole)
    assert asked > 10


@pytest.mark.parametrize(("limit", "is_read_again"), [(0, True), (8, True), (99, False)])
def test_a_screening_reads_no_file_again_that_fits_the_limit(
    tmp_path, monkeypatch, limit, is_read_again
):
    """The trail fills three groups of 8 rows, in an archive of over 200."""
    others = payments(*((f"b{it}", f"c{it}", 1.0, 30) for it in range(200)))
    settings = {"window": "1d", "archive__max_rows_in_memory": limit}
    with archiving(tmp_path, tags=[THIEF], **settings) as (engine, writer):
        engine.graph.apply(EventBatch.concat([chain_of(24), others]))
        save(engine, writer)
        screenings, reads, read = screenings_of(engine, writer), [], GroupFile.read
        first = screenings.of("a24")
        assert (first.verdict, first.amount, first.sources[0].hops) == ("exposed", 10, 24)
        monkeypatch.setattr(GroupFile, "read", lambda *it: reads.append(it) or read(*it))
        assert screenings.of("a24") == first
        assert any("source" in file._schema.names for file, _ in reads) == is_read_again


@pytest.mark.parametrize("may_be_kept", [False, True])
def test_an_index_file_gives_the_same_entries_from_its_pages_and_from_memory(tmp_path, may_be_kept):
    draw = random.Random(0)
    entries = sorted({draw.randrange(1, 60) << 26 | draw.randrange(200) for _ in range(3000)})
    write_index(path := tmp_path / "part.index", [np.array(entries, np.uint64)])
    for count in [1, 3, 40] * 4:
        keys = sorted(draw.sample(range(62), count))
        file = IndexFile(path, may_be_kept=may_be_kept)
        found = file.look_up(np.array(keys, np.uint64) << np.uint64(26))
        assert found.tolist() == [it for it in entries if it >> 26 in keys]


@pytest.mark.parametrize("limit", [1000, 39])
def test_a_damaged_file_is_named_in_each_screening_until_it_is_restored(tmp_path, limit):
    settings = {"window": "1d", "archive__max_rows_in_memory": limit}
    with archiving(tmp_path, tags=[THIEF], **settings) as (engine, writer):
        engine.graph.apply(chain_of(40))
        save(engine, writer)
        data = (path := tmp_path / "archive/transfers/00000000.parquet").read_bytes()
        path.write_bytes(data[:40] + bytes(160) + data[200:])
        screenings = screenings_of(engine, writer)
        for found in (screenings.of("a40") for _ in range(2)):
            assert found.verdict == "incomplete" and path.name in found.reasons[-1]
        path.write_bytes(data)
        assert screenings.of("a40").verdict == "exposed"


@pytest.mark.parametrize("limit", [0, 1000])
def test_call_traces_that_are_missing_elsewhere_in_the_past_leave_a_doubt(tmp_path, limit):
    """What a contract paid on unseen may be just what `stranger` paid with."""
    unwrapped = payments(("wrapper", "contract", 5.0, 0))
    unwrapped = dataclasses.replace(unwrapped, attributes={UNSEEN: np.ones(1)})
    settings = {"window": "1d", "archive__max_rows_in_memory": limit}
    with archiving(tmp_path, tags=[THIEF], **settings) as (engine, writer):
        engine.graph.apply(unwrapped)
        engine.graph.apply(payments(("stranger", "shop", 5.0, 1), ("x", "y", 1.0, 50)))
        for window in (engine.graph, Graph.restore(saved(engine.graph), DAY)):
            past = Past(
                window, writer, engine.watchlist.mark_present, settings=engine.config.archive
            )
            found = Screenings(past, engine.watchlist, PIECEMEAL).of("shop")
            assert found.verdict == "incomplete" and "no call traces" in found.reasons[0]
