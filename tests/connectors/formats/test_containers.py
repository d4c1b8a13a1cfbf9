"""Compression, archives, Parquet and workbooks."""

import bz2
import gzip
import lzma
from datetime import UTC, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from connectors.errors import InputError
from connectors.formats import limits
from tests.support.inputs import read_paths
from tests.support.ledgers import payments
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
def test_a_download_cut_short_is_refused_with_how_much_was_read(read, packer):
    packed = PACKERS[packer](
        "".join(f"n{n * 7919 % 10007},b,{n}\n" for n in range(40_000)).encode()
    )
    with pytest.raises(InputError, match=r"ends early.*stopped after [123]\d,\d{3} records"):
        read(packed[: len(packed) * 3 // 4])


def test_a_damaged_file_is_not_skipped_for_lying_in_a_folder_or_an_archive(read, tmp_path):
    files = {"a.csv": TEXT, "b.csv.gz": gzip.compress(TEXT)[:-12]}
    with pytest.raises(InputError, match="the input is incomplete"):
        read(zip_of(files))
    (folder := tmp_path / "logs").mkdir()
    for name, data in files.items():
        (folder / name).write_bytes(data)
    with pytest.raises(InputError, match=r"b\.csv\.gz: .* the input is incomplete"):
        read_paths(folder)


@pytest.mark.parametrize("packer", ["gzip", "zip"])
def test_data_that_expands_beyond_the_limit_is_refused(read, monkeypatch, packer):
    monkeypatch.setattr(limits, "EXPANSION_GRACE_BYTES", 100_000)
    with pytest.raises(InputError, match="expands more than 500 times"):
        read(PACKERS[packer](b"a,b\n" * 1_000_000))


@pytest.mark.parametrize("inner", ["gzip", "zip", "many members"])
def test_the_limit_holds_over_all_layers_together(read, monkeypatch, inner):
    monkeypatch.setattr(limits, "EXPANSION_GRACE_BYTES", 100_000)
    text = b"".join(b"a%d,b\n" % n for n in range(20)) * 600  # expands less than 500 times
    assert read(gzip.compress(text * 40)).rows
    members = {f"{n}.gz": gzip.compress(text, mtime=0) for n in range(40)}
    packed = zip_of(members) if inner == "many members" else PACKERS[inner](text * 40)
    with pytest.raises(InputError, match="expands more than 500 times"):
        read(gzip.compress(packed))


@pytest.mark.parametrize("packer", ["gzip", "bz2", "xz", "zstd"])
def test_a_file_far_over_the_limit_is_refused_before_any_of_it_is_parsed(read, packer):
    """6.4 GB once unpacked. Its first rows are good, and would be counted if they had been read."""
    filler = PACKERS[packer](b"#\n" * 2_000_000)
    with pytest.raises(InputError, match=r"expands more than 500 times.* after 0 records"):
        read(PACKERS[packer](TEXT) + filler * 1600)


@pytest.mark.parametrize(
    "start",
    [b"", TEXT, b'{"source": "a", "target": "b"}\n', b"[\n{", b"graph [\n", b"*Vertices 2\n"],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_endless_blank_lines_are_refused_however_they_are_packed(
    read, monkeypatch, block_bytes, start, encoding
):
    block_bytes(4096)
    monkeypatch.setattr(limits, "BLANK_BYTES", 10_000)
    text = (start.decode() + " \r\n\t\n" * 5000).encode(encoding)
    for data in (text, gzip.compress(text), zip_of({"a": text})):
        with pytest.raises(InputError, match="of blank lines in a row"):
            read(data)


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


PARTITIONED = {
    "from": ["a", "a", "b"],
    "to": ["b", "b", "c"],
    "amount": [1.5, 200.0, 7.0],
    "currency": ["EUR", "JPY", "EUR"],
    "status": ["ok", "ok", "failed"],
}


@pytest.mark.parametrize("more", [{}, {"notes": [["nested"], [], []]}])
def test_the_columns_by_which_parquet_is_partitioned_are_read_from_its_folders(tmp_path, more):
    pq.write_to_dataset(pa.table(PARTITIONED | more), tmp_path, ["currency", "status"])
    found = payments(read_paths(tmp_path, strict=True).batch)
    assert found == {("a", "b", "EUR"): 1.5, ("a", "b", "JPY"): 200}


@pytest.mark.parametrize(
    ("name", "without", "with_it"),
    [
        ("part-0.csv", "from,to,amount\na,b,200\n", "from,to,amount,currency\na,b,200,JPY\n"),
        (
            "part-0.json",
            '{"from": "a", "to": "b", "amount": 200, "memo": "currency"}\n',
            '{"from": "a", "to": "b", "amount": 200, "currency": "JPY"}\n',
        ),
    ],
)
def test_text_that_is_partitioned_by_its_currency_is_not_added_up_in_silence(
    tmp_path, name, without, with_it
):
    (folder := tmp_path / "currency=JPY").mkdir()
    (folder / name).write_text(without)
    with pytest.raises(InputError, match='"currency" is only in the name of its folder'):
        read_paths(tmp_path, strict=True)
    (folder / name).write_text(with_it)
    assert read_paths(tmp_path, strict=True).batch.weight.tolist() == [200]


@pytest.mark.parametrize("more", [{}, {"notes": [["nested"], []]}])
def test_an_account_number_that_parquet_holds_as_a_float_keeps_its_digits(read, more):
    columns = {"from": [12345678901.0, float("nan")], "to": [5, 12345678901], "amount": [1, 2]}
    batch = read(parquet_of(pa.table(columns | more))).batch
    assert (batch.source.to_pylist(), len(batch.rejects)) == (["12345678901"], 1)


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


def test_a_zip_that_cannot_be_unpacked_is_an_error(read):
    data = zip_of({"a.csv": TEXT})
    with pytest.raises(InputError, match="damaged or ends early"):
        read(data[:-30])
