"""The library on pandas, Polars and Arrow tables: what goes in, what comes out, traces in time."""

import json
import pickle
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal

import msgspec
import networkx as nx
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx

import streamd
from connectors.tags import Tag
from streamd import InputError
from tests.support.environment import ROOT, data_file

# b pays `early` before a's money comes, and 4 of that money to c afterwards.
PAYMENTS = {
    "Sender": ["b", "a", "b", "c"],
    "Receiver": ["early", "b", "c", "d"],
    "Amount": [6.0, 10.0, 4.0, 1.0],
    "Date": [datetime(2024, 3, day) for day in (1, 2, 3, 4)],
}
KINDS = {
    "pandas": pd.DataFrame,
    "pandas with a time index": lambda columns: pd.DataFrame(columns).set_index("Date"),
    "pandas categories": lambda columns: pd.DataFrame(columns).astype({"Sender": "category"}),
    "pandas on Arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "polars categories": lambda columns: pl.DataFrame(columns).cast({"Sender": pl.Categorical}),
    "polars lazy": pl.LazyFrame,
    "arrow": pa.table,
    "arrow batch": pa.record_batch,
    "arrow stream": lambda columns: pa.table(columns).to_reader(1),
    "arrow views": lambda columns: pa.table(pl.DataFrame(columns).cast({"Sender": pl.Categorical})),
}


def transfers(*inputs, **settings):
    graph = streamd.read_graph(*inputs, **settings)
    return [msgspec.structs.astuple(it) for it in graph.describe(graph.all_transfers())]


def day(number):
    return datetime(2024, 3, number, tzinfo=UTC)


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_is_read_and_a_trace_in_time_skips_a_payment_made_before_the_money_came(kind):
    graph = streamd.read_graph(KINDS[kind](PAYMENTS))
    assert graph.clock == day(4).timestamp()
    assert streamd.trace(graph, "a", in_time=True) == approx({"b": 0.6, "c": 0.3, "d": 0.1})
    timeless = streamd.trace(graph, "a")
    assert timeless["early"] == approx(0.6)
    assert "in_time=True" in timeless.notes[-1]


def test_a_real_export_gives_the_same_transfers_as_a_file_and_as_a_frame():
    path = data_file("laundering/HB.csv")
    expected = transfers(path)
    assert len(expected) > 100
    assert transfers(pd.read_csv(path, dtype=str)) == expected
    assert transfers(pl.read_csv(path, infer_schema=False)) == expected


def test_addresses_get_their_one_spelling_and_wei_keeps_its_digits():
    payer, payee, wei = "0x" + "Ab" * 20, "0x" + "cd" * 20, 123 * 10**18
    columns = {
        "hash": ["0x" + "1" * 64],
        "from_address": [f" {payer}"],
        "to_address": [payee],
        "value": [wei],
        "block_number": [7],
        "block_timestamp": [1_700_000_000],
    }
    frames = (
        pd.DataFrame(columns),
        pl.DataFrame(columns, schema_overrides={"value": pl.Int128}),
        pa.table(columns | {"value": [Decimal(wei)]}),
    )
    for frame in frames:
        assert [row[:3] for row in transfers(frame)] == [(payer.lower(), payee, 123.0)]


def test_bad_rows_of_a_frame_are_refused_by_number_and_the_others_kept():
    account = 4_111_111_111_111_111  # pandas makes it a float, beside a missing value
    frame = pd.DataFrame(
        {
            "source": [account, None, 7, 7],
            "target": [7, 8, "x", account],
            "amount": [1, 2, "lots", 4],
            "snapshot": [object()] * 4,
        }
    )
    with pytest.warns(UserWarning, match="2 records .* the table row 2: the source is empty"):
        found = transfers(frame)
    assert [row[:3] for row in found] == [(str(account), "7", 1), ("7", str(account), 4)]
    with pytest.raises(InputError, match="the table row 2"):
        streamd.read_graph(frame, strict=True)
    with pytest.warns(UserWarning):
        assert set(streamd.markov_centrality(frame)) == {"7", str(account)}


def test_tables_and_files_are_merged_in_time_order(tmp_path):
    (tmp_path / "log.csv").write_text("x,y,when\nb,c,2\n")
    frame = pl.DataFrame({"x": ["c", "a"], "y": ["d", "b"], "when": [3, 1]})
    found = transfers(frame, tmp_path / "log.csv", columns="source=x,target=y,time=when")
    assert [row[0] for row in found] == ["a", "b", "c"]


def test_a_frame_of_bitcoin_transactions_keeps_its_coins():
    def transaction(txid, block, spent, payer, payee):
        coin = {"addresses": [payer], "value": 10**8, "index": 0, "spent_output_index": 0}
        return {
            "hash": txid * 64,
            "block_number": block,
            "block_timestamp": 1_700_000_000 + 600 * block,
            "is_coinbase": False,
            "inputs": [coin | {"spent_transaction_hash": spent * 64}],
            "outputs": [{"addresses": [payee], "value": 10**8, "index": 0}],
        }

    rows = [
        transaction("1", 1, "a", "thief", "hop"),
        transaction("2", 2, "b", "saver", "hop"),
        transaction("3", 3, "2", "hop", "shop"),
        transaction("4", 4, "1", "hop", "exchange"),
    ]
    for frame in (pd.DataFrame(rows), pl.DataFrame(rows)):
        assert streamd.trace(frame, "thief", in_time=True) == {"exchange": 1}


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        (pd.DataFrame({"p": [1], "q": [2]}), 'no source and target among its columns "p, q"'),
        (pd.DataFrame({"source": [], "target": []}), "holds no transactions"),
        (pd.Series([1, 2]), "Series cannot be read as a table"),
        ([("a", "b")], "not list"),
    ],
)
def test_what_is_no_table_of_transfers_is_named(given, complaint):
    with pytest.raises(InputError, match=complaint):
        streamd.read_graph(given)


def test_arrow_tables_need_neither_pandas_nor_polars():
    code = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("pandas", "polars"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
import pyarrow, streamd
table = pyarrow.table({"source": ["a"], "target": ["b"], "time": [1]})
print(streamd.to_table(streamd.trace(table, "a", in_time=True))["node"].to_pylist())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "['b']\n"


def test_a_trace_in_time_takes_a_direction_dates_and_tags():
    frame = pd.DataFrame(PAYMENTS)
    assert streamd.trace(frame, "d", in_time=True, backwards=True) == {"a": 1}
    for until in ("2024-03-03", day(3), pd.Timestamp("2024-03-03"), day(3).timestamp()):
        assert streamd.trace(frame, "a", in_time=True, until=until) == approx({"b": 0.6, "c": 0.4})
    graph = streamd.read_graph(frame, tags=[Tag("c", category="exchange")])
    found = streamd.trace(graph, "a", in_time=True)
    assert found.details["end"] == {"b": "", "c": "service"}
    assert found.figures["total"] == 10
    assert "40% was not followed through tagged services." in found.notes


@pytest.mark.parametrize(
    ("graph", "node", "options", "complaint"),
    [
        (nx.path_graph(2), 0, {}, "needs the transfers, each with its time"),
        (pa.table(PAYMENTS), "earl", {}, "did you mean 'early'"),
        (pa.table(PAYMENTS), "a", {"weighting": "count"}, "leave out weighting"),
        (pa.table(PAYMENTS), "a", {"since": "lately"}, "is not a time"),
    ],
)
def test_a_trace_in_time_names_a_bad_argument(graph, node, options, complaint):
    with pytest.raises(InputError, match=complaint):
        streamd.trace(graph, node, in_time=True, **options)


def test_paths_come_as_records_and_as_a_row_for_each_transfer():
    frame = pl.DataFrame(PAYMENTS)
    paths = streamd.find_paths(frame.with_columns(currency=pl.lit("EUR")), "a", "c")
    assert streamd.to_table(paths)["unit"].to_pylist() == ["EUR", "EUR"]
    assert paths.notes[0].startswith("Yes: 4")
    table = streamd.to_table(paths).select(["path", "amount", "source", "target", "weight", "time"])
    assert pl.from_arrow(table).rows() == [
        (1, 4, "a", "b", 10, day(2)),
        (1, 4, "b", "c", 4, day(3)),
    ]
    none = streamd.find_paths(frame, "a", "early")
    assert none == []
    assert none.notes[0].startswith("No")
    assert streamd.to_table(none).schema == streamd.to_table(paths).schema


def test_results_by_node_become_tables():
    traced = pickle.loads(pickle.dumps(streamd.trace(pa.table(PAYMENTS), "a", in_time=True)))
    frame = streamd.to_table(traced).to_pandas().set_index("node")
    assert frame["amount"].to_dict() == approx({"b": 6, "c": 3, "d": 1})
    assert [step["target"] for step in frame["path"]["d"]] == ["b", "c", "d"]
    scores = streamd.markov_centrality(nx.star_graph(3))
    assert (
        streamd.to_table(scores).to_pylist()[0].items() >= {"score": max(scores.values())}.items()
    )
    assert streamd.to_table(scores)["node"].to_pylist() == list(scores)
    clusters = streamd.to_table(streamd.cdce_clusters(nx.Graph([(("a", 1), 2)])))
    assert clusters.column_names[:2] == ["node", "cluster"]
    assert sorted(clusters["node"].to_pylist()) == ["('a', 1)", "2"]


def test_every_field_of_a_finding_is_a_column():
    engine = streamd.Engine(streamd.load_config())
    engine.ingest(streamd.EventBatch.of_edges("xyz", "yzx", [100, 99, 98], [10, 20, 30]))
    findings = engine.finish()
    for records in (findings.alerts, findings.communities, findings.cases, [engine.summary()]):
        table = streamd.to_table(records)
        assert table.column_names == list(json.loads(msgspec.json.encode(records[0])))
        assert len(table.to_pandas()) == len(pl.from_arrow(table)) == len(records)
    (alert,) = streamd.to_table(findings.alerts[-1]).to_pylist()
    assert alert["members"] == ["x", "y", "z"]
    assert [step["time"].timestamp() for step in alert["evidence"]] == [10, 20, 30]
    assert alert["resolved_time"] is None
    assert "members" in streamd.to_table(streamd.find_communities(nx.path_graph(2))).column_names
    with pytest.raises(InputError, match="of one kind"):
        streamd.to_table([*findings.alerts, *findings.communities])


def test_the_notebook_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    names, cells = {}, json.loads((ROOT / "docs" / "notebook.ipynb").read_text())["cells"]
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        exec("".join(cell["source"]), names)
        shown = "".join(line for output in cell["outputs"] for line in output["text"])
        assert capsys.readouterr().out == shown
    assert names["traced"] == approx({"exchange": 0.8, "vault": 0.1, "mule2": 0.1})
    assert names["steps"].groupby("path")["amount"].first().tolist() == approx([60, 20])
    assert names["origins"] == approx({"bridge": 1})
