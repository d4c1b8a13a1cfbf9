"""`streamd sql`. Its guards are tried only on files that these tests have made."""

import csv
import io
import json
import shutil
import signal
import subprocess
from contextlib import ExitStack, closing

import pyarrow as pa
import pytest

from connectors.errors import InputError
from streamd.replay.driver import replay
from streamd.replay.job import ReplayJob, ReplayProgress
from streamd.sql import guard
from streamd.sql.query import run_query
from streamd.state.history import History
from streamd.state.notes import Notes
from tests.support.archives import shrink
from tests.support.broker import any_broker, new_topic
from tests.support.daemon import Daemon
from tests.support.environment import ROOT, STREAMD, run_streamd
from tests.support.in_process import START, configured, planted_log, write_log

FORMULA = "=SUM(A1)"
ROWS = [(FORMULA, "-b", 0.25, START - 0.5), *planted_log(1, 3)]
FIXTURES = ROOT / "tests" / "state" / "fixtures"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sql")
    log = write_log(folder / "log.csv", ROWS)
    with pytest.MonkeyPatch.context() as patches:
        shrink(patches)
        config = configured("unused", window="5m")
        replay(ReplayJob([str(log)], folder / "out", config), ReplayProgress())
    with closing(Notes(folder / "out" / "state" / "notes.sqlite")) as notes:
        notes.set_label("r0-1", label='@mule, "the first"', watch=True)
    return folder / "out"


def text_of(folder, query, notes=None, memory_mb=200):
    stream = io.StringIO()
    run_query(folder, query, stream, ([] if notes is None else notes).append, memory_mb)
    return stream.getvalue()


def rows_of(folder, query):
    return list(csv.reader(text_of(folder, query).splitlines()))[1:]


def files_in(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in files}


def test_the_command_sees_all_transfers_whatever_the_window_and_touches_nothing(out):
    before = files_in(out.parent)
    query = "SELECT count(*) AS n, sum(amount) AS total FROM transfers, (FROM labels LIMIT 1)"
    result = run_streamd("sql", out, query, cwd=out.parent)
    header, (count, total) = csv.reader(result.stdout.splitlines())
    assert (header, int(count)) == (["n", "total"], len(ROWS))
    assert float(total) == pytest.approx(sum(row[2] for row in ROWS))
    assert f"holds {len(ROWS)} transfers from 2023-11-14" in result.stderr
    assert files_in(out.parent) == before


def test_alerts_and_cases_are_those_of_the_output_files_and_join_the_other_tables(out):
    for name in ("alerts", "cases"):
        records = map(json.loads, (out / f"{name}.jsonl").read_text().splitlines())
        expected = sorted([it["id"], it["summary"], it["members"]] for it in records)
        found = rows_of(out / "state", f"SELECT id, summary, members FROM {name} ORDER BY id")
        assert [[*row[:2], json.loads(row[2])] for row in found] == expected != []
    paid = """
        SELECT count(*) FROM transfers JOIN labels ON source = address
        WHERE watch AND source IN (
            SELECT unnest(c.members) FROM cases c JOIN alerts a ON a.case = c.id
        )
    """
    assert rows_of(out, paid) == [[str(sum(row[0] == "r0-1" for row in ROWS))]]
    assert rows_of(out, "SHOW TABLES") == [["alerts"], ["cases"], ["labels"], ["transfers"]]
    columns = [row[0] for row in rows_of(out, "DESCRIBE transfers")]
    assert columns[:6] == ["time", "source", "target", "amount", "asset", "tx"]


def test_text_stays_text_and_numbers_stay_numbers(out):
    query = 'SELECT time, source, target, amount AS "=x" FROM transfers ORDER BY time LIMIT 1'
    assert text_of(out, query) == (
        f"time,source,target,'=x\n2023-11-14T22:13:59.5Z,'{FORMULA},'-b,0.25\n"
    )
    assert rows_of(out, "SELECT label FROM labels") == [['\'@mule, "the first"']]
    values = """
        SELECT -1e-7 AS a, NULL::DOUBLE AS a, -5, -1.50, 2::HUGEINT * 9223372036854775807,
            0.1::FLOAT, true, NULL, DATE '2024-03-01', TIMESTAMPTZ '2024-03-01 12:00:10+02'
    """
    expected = "-1e-07,,-5,-1.50,18446744073709551614,0.1,true,,2024-03-01,2024-03-01T10:00:10Z"
    assert text_of(out, values).splitlines()[1] == expected
    assert text_of(out, "SELECT source FROM transfers WHERE amount < 0;") == "source\n"


@pytest.mark.parametrize(
    "query",
    [
        "COPY (SELECT 1) TO '{new}'",
        "WITH w AS (COPY (SELECT 1) TO '{part}' (USE_TMP_FILE false)) FROM w",
        "WITH w AS (DELETE FROM alerts RETURNING id) FROM w",
        "SELECT 1; COPY (SELECT 1) TO '{new}'",
        "EXPLAIN ANALYZE COPY (SELECT 1) TO '{new}'",
        "ATTACH '{new}'",
        "EXPORT DATABASE '{new}'",
        "SET enable_external_access = true",
        "LOAD '{log}'",
        "DROP VIEW transfers",
        "FROM '{log}'",
        "FROM read_text('{log}')",
        "SELECT (SELECT count(*) FROM glob('{log}'))",
        "FROM query('FROM ''{log}''')",
        "",
    ],
)
def test_a_query_can_neither_write_nor_read_a_file(out, query):
    part = out / "state" / "archive" / "transfers" / "00000000.parquet"
    query = query.format(new=out / "new", part=part, log=out.parent / "log.csv")
    before = files_in(out.parent)
    with pytest.raises(
        InputError, match=r"only reads|only the folder's tables|disabled by|needs a SELECT"
    ):
        text_of(out, query)
    assert files_in(out.parent) == before


def test_duckdb_itself_is_shut_off_from_files_and_extensions(tmp_path):
    (tmp_path / "own.csv").write_text("a\n1\n")
    with closing(guard.connect(100)) as connection:
        for query in (
            f"FROM read_csv('{tmp_path}/own.csv')",
            f"COPY (SELECT 1) TO '{tmp_path}/new.csv'",
            "SET enable_external_access = true",
        ):
            with pytest.raises(Exception, match=r"disabled by configuration|locked"):
                connection.execute(query)
        for name in ("autoinstall_known_extensions", "autoload_known_extensions"):
            assert connection.sql(f"SELECT current_setting('{name}')").fetchall() == [(False,)]


@pytest.mark.parametrize(
    ("query", "complaint"),
    [
        ("SELEC 1", 'syntax error at or near "SELEC"'),
        ("SELECT amont FROM transfers", '(?s)"amont" not found.*"amount"'),
        ("FROM transfer", '(?s)transfer does not exist.*"transfers"'),
        ("SELECT source::INT FROM transfers", "Could not convert"),
        ("PIVOT transfers ON asset", "PIVOT must list its values"),
    ],
)
def test_a_mistake_is_named(out, query, complaint):
    with pytest.raises(InputError, match=complaint):
        text_of(out, query)


def test_a_folder_that_is_not_ours_is_refused(tmp_path):
    with pytest.raises(InputError, match="neither a state folder nor a replay's"):
        text_of(tmp_path, "SELECT 1")


def test_a_result_streams_and_a_query_that_outgrows_its_memory_says_so(out, tmp_path, monkeypatch):
    class Head(io.StringIO):
        def write(self, text):
            if self.tell() > 100_000:
                raise BrokenPipeError
            return super().write(text)

    monkeypatch.chdir(tmp_path)
    with pytest.raises(BrokenPipeError):
        run_query(out, "FROM range(1_000_000_000_000)", Head(), print, 50)
    with pytest.raises(OSError, match=r"more than 50 MB.*--memory-mb"):
        text_of(out, "FROM range(100_000_000) ORDER BY hash(range)", memory_mb=50)
    assert not list(tmp_path.iterdir())


def test_ctrl_c_ends_a_query_that_has_given_no_row_yet(out):
    query = "SELECT sum(amount * range) FROM transfers, range(1_000_000_000_000)"
    with subprocess.Popen([*STREAMD, "sql", out, query], stderr=subprocess.PIPE) as process:
        try:
            assert b"the archive holds" in process.stderr.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == -signal.SIGINT
        finally:
            process.kill()


def test_a_query_opens_only_the_files_that_it_needs(out, monkeypatch):
    opened, os_file = [], pa.OSFile
    monkeypatch.setattr(pa, "OSFile", lambda path: opened.append(path) or os_file(path))
    query = "SELECT count(*) FROM transfers WHERE time < '2023-11-14 22:14:00'"
    assert rows_of(out, query) == [["1"]]
    assert len(opened) == 1 < len(list(out.glob("state/archive/transfers/*")))


@pytest.mark.parametrize("harm", ["flipped", "cut", "missing"])
def test_a_damaged_file_is_named_and_left_out(out, tmp_path, harm):
    import pyarrow.parquet as pq

    archive = shutil.copytree(out / "state" / "archive", tmp_path / "archive")
    path = archive / "transfers" / "00000001.parquet"
    data, footer = bytearray(path.read_bytes()), pq.read_metadata(path)
    amounts = footer.row_group(1).column(footer.schema.names.index("amount"))
    data[amounts.data_page_offset + amounts.total_compressed_size - 2] ^= 1
    path.write_bytes(data if harm == "flipped" else data[:500])
    if harm == "missing":
        path.unlink()
    stream = io.StringIO()
    with pytest.raises(OSError, match=r"(?s)transfers/00000001\.parquet is .*incomplete"):
        run_query(archive, "SELECT amount FROM transfers", stream, print, 200)
    assert len(stream.getvalue().splitlines()) == 1 + len(ROWS) - footer.num_rows


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("history.sqlite", "alerts"),
        ("notes.sqlite", "labels"),
        ("archive/manifest.json", "transfers"),
    ],
)
def test_another_damaged_file_is_named_and_spoils_only_its_tables(out, tmp_path, name, table):
    state = shutil.copytree(out / "state", tmp_path / "state")
    (state / name).write_bytes(b"lost" * 1000)
    with pytest.raises(InputError, match=f"{name} is damaged"):
        text_of(state, f"FROM {table}")
    assert rows_of(state, "FROM labels" if table == "alerts" else "FROM alerts")


@pytest.mark.parametrize("fixture", ["format-1", "format-2/noted"])
def test_a_folder_of_an_earlier_release_has_all_but_transfers(fixture, tmp_path):
    state = shutil.copytree(FIXTURES / fixture, tmp_path / "state")
    before = files_in(state)
    ((alerts, filed),) = rows_of(state, 'SELECT count(*), count("case") FROM alerts')
    assert int(alerts) >= int(filed) > 0
    assert rows_of(state, "SELECT sum(len(alerts)) FROM cases") == [[filed]]
    assert bool(rows_of(state, "FROM labels")) == fixture.endswith("noted")
    with pytest.raises(InputError, match="no archive yet"):
        text_of(state, "FROM transfers")
    assert files_in(state) == before


def test_it_reads_beside_a_running_daemon_and_after_its_death_and_its_stop(tmp_path):
    log = write_log(tmp_path / "log.csv", ROWS)
    query = "SELECT (SELECT count(*) FROM transfers), (SELECT count(*) > 0 FROM alerts)"
    expected, settings = [[str(len(ROWS)), "true"]], {"state.checkpoint_interval": "1s"}
    with any_broker(tmp_path / "broker") as cluster, ExitStack() as running:
        kafka = "--brokers", cluster.address, "--topic", new_topic()
        run_streamd("produce", log, *kafka, "--partitions", 1)
        daemon = running.enter_context(Daemon(tmp_path, "run", *kafka, settings=settings))
        daemon.wait_for(lambda: rows_of(daemon.state, query) == expected, "a checkpoint")
        daemon.kill()
        before = files_in(daemon.state)
        assert daemon.state / "history.sqlite-wal" in before
        assert rows_of(daemon.state, query) == expected
        assert files_in(daemon.state) == before
    History(daemon.state / "history.sqlite").close()  # as a clean stop leaves it: with no log
    before = files_in(daemon.state)
    assert daemon.state / "history.sqlite-wal" not in before
    assert rows_of(daemon.state, query) == expected
    assert files_in(daemon.state) == before
