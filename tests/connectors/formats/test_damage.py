"""Damaged bytes give rejects, or an error that explains itself: never a crash or a hang."""

import bz2
import gzip
import json
import lzma
import os
import random

import numpy as np
import pyarrow as pa
import pytest

from connectors.arrays import byte_lengths
from connectors.errors import InputError
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from tests.support import inputs
from tests.support.samples import parquet_of, workbook_of, zip_of

TRIALS = int(os.environ.get("TEST_DAMAGE_TRIALS", "40"))
TXS = [
    inputs.tx("t0", [], [("a", 50), (None, 7, "21" + "02" * 33 + "ac")]),
    inputs.tx("t1", [("a", 50), (None, -1, "", ("t0", 1))], [("b", 20), (None, 0, "6a")]),
]
EVENTS = [
    {"source": "a", "target": "é", "weight": 1.5, "time": "2024-03-14T10:00:00Z", "id": 1},
    {"source": "a", "target": "b", "op": "delete", "attributes": {"distance": 1}},
    {"node": "a", "attributes": {"risk": 1}},
    {"hash": "0x1", "block_number": 1, "from_address": "a", "to_address": "b", "value": 10**20},
]
RECORDS = [
    *EVENTS,
    *map(inputs.as_esplora, TXS),
    *map(inputs.as_etl, TXS),
    inputs.as_core_block(TXS),
    {"op": "utx", "x": inputs.as_blockchain_info(TXS[0])},
]
CSV = b'from,to,amount,date,op\na,"b, c",1.5,2024-03-14,add\nb,a,2,14/03/2024 10:00,\n' * 3
TABLE = [["from", "to", "amount"], ["a", "b", 1.5], ["b", "c", 2]]
SAMPLES = {
    "csv": CSV,
    "bank": "sep=;\r\nTitle\r\nVon;An;Betrag;Date;Time\r\nä;b;1.234,5;1.2.24;9:30\r\n".encode(
        "utf-16"
    ),
    "snap": b"# c\n1 2 3 1700000000\n2 3 4 1700000001\n3 1 5 1700000002\n",
    "matrix": b",a,b,c\na,0,1,0\nb,0,0,2\nc,3,0,0\n",
    "ethereum": b"hash,nonce,from_address,to_address,value\n0x1,1,a,b,100\n0x2,2,b,,7\n",
    "lines": inputs.json_lines(RECORDS).encode(),
    "pretty": json.dumps(RECORDS, indent=1).encode(),
    "gml": b'graph [ node [ id 1 label "a" ] edge [ source 1 target 2 weight 3 ] ]',
    "graphml": b'<graphml><key id="w" attr.name="weight"/><graph><edge source="a" target="b">'
    b'<data key="w">2</data></edge></graph></graphml>',
    "gexf": b'<gexf><graph><edges><edge source="a" target="b" weight="2"/></edges></graph></gexf>',
    "pajek": b'*Vertices 2\n1 "a"\n2 "b"\n*Arcs\n1 2 3\n',
    "mtx": b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1.5\n3 2 2\n",
    "ledger": b"tx_hash,from,to,value_in,value_out,decimals,contract,symbol,status\n"
    b"0x1,a,b,0,500,6,0x1111111111,ALD,ok\n0x1,b,c,7,,2,,EUR,failed\n",
    "gzip": gzip.compress(CSV, mtime=0),
    "bz2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zstd": pa.compress(CSV, "zstd", asbytes=True),
    "zip": zip_of({"a.csv": CSV, "b.csv": CSV}),
    "parquet": parquet_of(pa.table({"from": ["a", "b"], "to": [1, 2], "time": [1.5, 2.5]})),
    "xlsx": workbook_of({"Sheet": TABLE}),
}
SPLICES = [
    *(bytes([b]) for b in b'\0\xff\n\r",;\\{}[]-# '),
    b"9" * 30,
    b"1e999",
    b"null",
    b"\\ud800",
]
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    0.5,
    1e300,
    10**400,
    "",
    " ",
    "nan",
    "é" * 600,
    [],
    [[]],
    {},
    [None],
]


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        start = rng.randrange(len(data) + 1)
        patch = rng.choice([rng.choice(SPLICES), rng.randbytes(1), b"", data[start : start + 20]])
        data[at : at + rng.choice([0, len(patch), len(patch), 10, rng.choice([1, 10**6])])] = patch
    return bytes(data)


def with_odd_value(value, rng):
    if not isinstance(value, dict | list) or not value or rng.random() < 0.1:
        return rng.choice(ODD_VALUES)
    copy = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    copy[key] = with_odd_value(value[key], rng)
    return copy


def assert_sound(batch):
    assert len(batch.source) == len(batch.target) == len(batch.weight) == batch.first_row[-1]
    assert np.isfinite(batch.weight).all() and not np.isinf(batch.time).any()
    for names in (batch.source, batch.target):
        names.validate(full=True)
        assert ((byte_lengths(names) > 0) & (byte_lengths(names) <= 1030)).all()
    assert all(reject.reason.encode() and len(reject.excerpt) <= 200 for reject in batch.rejects)


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_damaged_file_never_crashes(read, sample):
    assert read(SAMPLES[sample]).rows
    rng = random.Random(sample)
    for _ in range(TRIALS):
        try:
            assert_sound(read(damaged(SAMPLES[sample], rng)).batch)
        except InputError as error:
            assert "input" in str(error)  # the file's name


@pytest.mark.parametrize("confirmations", [0, 1])
def test_a_damaged_message_never_crashes_or_spoils_its_neighbours(confirmations):
    rng = random.Random(confirmations)
    decoder = MessageDecoder(InputSettings(confirmations=confirmations), lambda _: None)
    for _ in range(TRIALS):
        messages = [damaged(json.dumps(record).encode(), rng) for record in RECORDS]
        for record in RECORDS:
            messages += [json.dumps(with_odd_value(record, rng)).encode() for _ in range(2)]
        batch, origin = decoder.decode([*messages, b'{"source": "x", "target": "y"}'], str)
        assert_sound(batch)
        assert inputs.rows_of(batch)[-1] == ("x", "y", 1) and len(origin) == len(batch)
