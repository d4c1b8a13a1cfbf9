"""Compression, archives, Parquet, workbooks and graph files."""

import bz2
import gzip
import io
import lzma
from datetime import UTC, datetime
from decimal import Decimal

import networkx as nx
import pyarrow as pa
import pytest

from connectors.errors import InputError
from connectors.formats import limits
from tests.support.samples import parquet_of, workbook_of, zip_of

TEXT = b"source,target,weight\n007,b,1.234\nb,c,2\n"
ROWS = [("007", "b", 1.234), ("b", "c", 2.0)]
PACKERS = {
    "gzip": gzip.compress,
    "gzip in two members": lambda data: gzip.compress(data[:25]) + gzip.compress(data[25:]),
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": lambda data: zip_of({"__MACOSX/._a": b"\0\5", "a.csv": data}),
    "zip of gzip": lambda data: zip_of({"a.csv.gz": gzip.compress(data)}),
}


@pytest.mark.parametrize("packer", PACKERS)
def test_packing_is_told_from_content(read, packer):
    assert read(PACKERS[packer](TEXT)).rows == ROWS


@pytest.mark.parametrize("packer", ["gzip", "xz", "zstd"])
def test_a_download_cut_short_keeps_its_complete_rows_and_says_so(read, packer):
    rows = [(f"n{n * 7919 % 10007}", "b", 1000.0 + n) for n in range(40_000)]
    packed = PACKERS[packer]("".join(f"{s},{t},{w}\n" for s, t, w in rows).encode())
    result = read(packed[: len(packed) * 3 // 4])
    assert len(result.rows) > 10_000 and result.rows == rows[: len(result.rows)]
    assert ["ends early" in reason for _, reason in result.rejects] == [True]


@pytest.mark.parametrize("packer", ["gzip", "zip"])
def test_data_that_expands_beyond_the_limit_is_refused(read, monkeypatch, packer):
    monkeypatch.setattr(limits, "EXPANSION_GRACE_BYTES", 100_000)
    with pytest.raises(InputError, match="expands more than 500 times"):
        read(PACKERS[packer](b"a,b\n" * 1_000_000))


def test_endless_layers_are_refused(read):
    data = TEXT
    for _ in range(6):
        data = gzip.compress(data)
    with pytest.raises(InputError, match="layers deep"):
        read(data)


def test_an_archive_is_merged_by_time_and_its_other_files_are_skipped(read):
    files = {"1.csv": b"a,b,1,30\n", "2.csv": b"b,c,1,20\n", "watch.txt": b"a\nb\n"}
    result = read(zip_of(files))
    assert result.times == [20, 30] and "skipped" in result.notes and "watch.txt" in result.notes


def test_parquet_keeps_its_types(read):
    moments = [datetime.fromtimestamp(seconds, UTC) for seconds in (10, 20.5, 30)]
    table = {
        "From": pa.array(["007", "b", None]).dictionary_encode(),
        "To": [7, 8, 9],
        "Amount": [Decimal("1.234"), Decimal("0.1"), Decimal(1)],
        "Timestamp": pa.array(moments, pa.timestamp("ns", "Europe/Paris")),
    }
    result = read(parquet_of(pa.table(table)))
    assert (result.rows, result.times) == ([("007", "7", 1.234), ("b", "8", 0.1)], [10, 20.5])
    assert result.rejects == [("row 3", "the source is empty")]


def test_parquet_without_the_columns_lists_those_that_it_has(read):
    with pytest.raises(InputError, match='"node, score"'):
        read(parquet_of(pa.table({"node": ["a"], "score": [1]})))


def test_a_workbook_is_read_from_its_sheets_of_edges(read):
    payments = [["Payments"], [], ["From", "To", "Amount", "Date"]]
    payments += [["007", "b", 1.234, datetime(1970, 1, 2, 0, 0, 5)], [7, "c", "oops", None]]
    payments += [[7, "c", " $2.50", "3 Jan 1970"]]
    result = read(workbook_of({"Notes": [["Made by", "the bank"]], "March": payments}))
    assert (result.rows, result.times) == ([("007", "b", 1.234), ("7", "c", 2.5)], [86405, 172800])
    assert [place for place, _ in result.rejects] == ['sheet "March" row 5']


@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml])
@pytest.mark.parametrize("kind", [nx.DiGraph, nx.Graph, nx.MultiDiGraph])
def test_graph_files_agree_with_networkx(read, write, kind):
    graph, file = kind(), io.BytesIO()
    graph.add_weighted_edges_from([("Zoë & Co", "b", 1.5), ("b", "c", 2.0), ("b", "c", 3.0)])
    write(graph, file)
    assert sorted(read(file.getvalue()).rows) == sorted(graph.to_directed().edges(data="weight"))


def test_gml_with_a_repeated_edge_and_repeated_labels_is_read_by_id(read):
    nodes = 'node [ id 1 label "x" ] node [ id 2 label "x" graphics [ w 9 ] ]'
    text = f"graph [ directed 1 {nodes} {'edge [ source 1 target 2 value 4 ] ' * 2}]"
    assert read(text).rows == [("1", "2", 4)] * 2


def test_graphml_defaults_apply_and_entities_are_refused(read):
    text = (
        '<graphml><key id="k" for="edge" attr.name="weight"><default>5</default></key>'
        '<graph edgedefault="undirected"><edge source="a" target="b" directed="true"/></graph>'
        "</graphml>"
    )
    assert read(text).rows == [("a", "b", 5)]
    with pytest.raises(InputError, match="declares entities"):
        read('<!DOCTYPE graphml [<!ENTITY e "x">]>' + text)


def test_a_zip_that_cannot_be_unpacked_is_an_error(read):
    data = zip_of({"a.csv": TEXT})
    with pytest.raises(InputError, match="damaged or ends early"):
        read(data[:-30])
