import os
import random
import threading
from contextlib import closing

import pytest

from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.formats.settings import InputSettings
from connectors.sources.files import ordering as files_ordering
from connectors.sources.files import sorting as files_sorting
from connectors.sources.files.source import FileSource, read_in_time_order
from streamd.graph.window import Graph
from tests.support.inputs import (
    as_esplora,
    drained,
    json_lines,
    read_paths,
    records_of,
    rows_of,
    tx,
)


def log_of(times):
    return "source,target,weight,time\n" + "".join(f"a,b,{n},{t}\n" for n, t in enumerate(times))


def opened(*paths, position=None, order="time", **settings):
    settings = InputSettings(**settings)
    return closing(FileSource(paths, settings, position=position, order=order, notify=print))


@pytest.fixture
def small_memory(monkeypatch, block_bytes):
    block_bytes(4096)
    monkeypatch.setattr(files_sorting, "RUN_BYTES", 40_000)
    monkeypatch.setattr(files_ordering, "TRIAL_BYTES", 20_000)


@pytest.mark.usefixtures("small_memory")
@pytest.mark.parametrize("shape", ["random", "reversed", "sorted", "ties"])
def test_sorting_through_a_temporary_file_is_stable(read, shape):
    rng = random.Random(4)
    times = [rng.randrange(3 if shape == "ties" else 900) for _ in range(3000)]
    if shape in ("sorted", "reversed"):
        times.sort(reverse=shape == "reversed")
    weights = [row[2] for row in read(log_of(times)).rows]
    assert weights == sorted(range(len(times)), key=times.__getitem__)


@pytest.mark.usefixtures("small_memory")
@pytest.mark.parametrize(("late_at", "calls"), [(None, 1), (10, 1), (2900, 2)])
def test_a_log_is_read_again_only_if_it_turns_out_late_to_be_unsorted(tmp_path, late_at, calls):
    times, sources = [0 if n == late_at else n for n in range(3000)], []
    (tmp_path / "log").write_text(log_of(times))

    def consume(source):
        sources.append(source)
        return drained(source)

    batch = read_in_time_order([tmp_path / "log"], InputSettings(), print, consume)
    assert (batch.time.tolist(), len(sources)) == (sorted(times), calls)
    resumed = read_in_time_order(
        [tmp_path / "log"], InputSettings(), print, drained, sources[-1].position()
    )
    assert len(resumed) == 0


@pytest.mark.usefixtures("small_memory")
def test_a_sorted_log_needs_no_temporary_file(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    (tmp_path / "log").write_text(log_of(range(3000)))
    assert len(read_in_time_order([tmp_path / "log"], InputSettings(), print, drained)) == 3000
    with pytest.raises(OSError, match="TMPDIR"):
        read_paths(tmp_path / "log")


def test_an_event_with_no_time_stays_beside_its_neighbours(read):
    assert [row[2] for row in read(log_of(["", 20, "", 10])).rows] == [3, 0, 1, 2]


def test_an_unconfirmed_transaction_comes_last(read):
    pending = as_esplora(tx("pending", [("c", 5)], [("d", 5)])) | {"status": {"confirmed": False}}
    text = json_lines([pending, as_esplora(tx("mined", [("a", 5)], [("b", 5)]))])
    assert read(text).batch.id.to_pylist() == ["mined", "pending"]


def test_a_folder_of_several_formats_is_merged_by_time(tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "part10.csv").write_text("a,b,1,30\na,b,2,10\n")
    (tmp_path / "part9.csv").write_text("a,b,3,30\n")
    (tmp_path / "inner" / "events").write_text('{"source": "a", "target": "b", "time": 20}')
    (tmp_path / ".hidden").write_text("x,y\n")
    (tmp_path / "watchlist.txt").write_text("a\nb\n")
    result = read_paths(tmp_path)
    assert [(row[2], time) for row, time in zip(result.rows, result.times, strict=True)] == [
        *((2, 10), (1, 20), (3, 30), (1, 30))
    ]
    assert f"skipped {tmp_path}/watchlist.txt" in result.notes
    with pytest.raises(InputError, match="watchlist"):
        read_paths(tmp_path / "part9.csv", tmp_path / "watchlist.txt")


def test_a_missing_file_is_an_error_before_anything_is_read(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        FileSource([tmp_path / "absent"], InputSettings(), notify=print)


@pytest.mark.parametrize("order", ["time", "file"])
def test_a_source_goes_on_from_any_position_with_any_batch_size(tmp_path, block_bytes, order):
    block_bytes(64)
    (path := tmp_path / "log").write_text(log_of([9, 3, "bad", 7, 7, 1, 8, "worse", 2, 6] * 2))
    whole, parts, position = read_paths(path, order=order).batch, [], None
    for size in [1, 2, 3] * 10:
        with opened(path, position=position, order=order, batch_records=size) as source:
            while (batch := source.poll(5.0)) is not None and not (len(batch) or batch.rejects):
                pass
            parts += [] if batch is None else [batch]
            position = source.position()
    joined = EventBatch.concat(parts)
    assert (records_of(joined), joined.rejects) == (records_of(whole), whole.rejects)


def test_a_file_may_grow_but_not_change_under_its_position(tmp_path):
    (path := tmp_path / "log").write_text(log_of([1, 2]))
    with opened(path) as source:
        drained(source)
        position, progress = source.position(), source.progress()
    assert progress == 1
    path.write_text(log_of([1, 2, 3]))
    with opened(path, position=position) as source:
        assert drained(source).time.tolist() == [3]
    for times in ([1], [1, 5, 6]):
        path.write_text(log_of(times))
        with (
            opened(path, position=position) as source,
            pytest.raises(InputError, match="not the one"),
        ):
            drained(source)


def test_a_pipe_is_read_as_it_is_written(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with opened(pipe, order="file") as source, pipe.open("w", buffering=1) as writer:
        writer.write("from,to\n")
        for name in ("b", "c"):
            writer.write(f"a,{name}\n")
            while not len(batch := source.poll(5.0)):
                pass
            assert rows_of(batch) == [("a", name, 1)]


@pytest.mark.usefixtures("small_memory")
def test_closing_early_ends_the_reading_thread(tmp_path):
    (tmp_path / "log").write_text(log_of(range(20_000)))
    before = set(threading.enumerate())
    with opened(tmp_path / "log", order="file") as source:
        source.poll(5.0)
        [thread] = set(threading.enumerate()) - before
    thread.join(60)
    assert not thread.is_alive()


def block(name, height, time, *ids):
    payments = [tx(id, [(f"{id} payer", 9)], [(f"{id} payee", 9)]) for id in ids]
    return [as_esplora(t._replace(block=name, height=height, time=time)) for t in payments]


def edges_of(batch):
    graph = Graph()
    graph.apply(batch)
    return sorted((t.source, t.target, t.weight) for t in graph.describe(graph.all_transfers()))


@pytest.mark.parametrize("order", ["time", "file"])
@pytest.mark.parametrize("lead", [-900, 900], ids=["winner dated earlier", "winner dated later"])
def test_a_reorganisation_and_repeats_end_in_the_graph_of_the_clean_chain(read, order, lead):
    base, tip = block("base", 1, 1000, "p"), block("tip", 4, 9000, "z")
    losers = block("A2", 2, 3000, "both", "lost") + block("A3", 3, 4000, "lost too")
    winners = block("B2", 2, 3000 + lead, "new") + block("B3", 3, 4000 + lead, "both")
    log = base + losers + base + winners + losers[:1] + winners + tip
    clean = edges_of(read(json_lines(base + winners + tip)).batch)
    assert len(clean) == 4
    assert edges_of(read(json_lines(log), order=order).batch) == clean


def test_blocks_with_too_few_confirmations_are_left_out_and_counted(read):
    chain = [record for h in range(5) for record in block(f"b{h}", h, 1000 + h, f"t{h}")]
    result = read(json_lines(chain), confirmations=3)
    assert result.batch.id.to_pylist() == ["t0", "t1"]
    assert "3 records with too few confirmations" in result.notes
