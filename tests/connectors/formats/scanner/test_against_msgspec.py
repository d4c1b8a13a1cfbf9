"""The scanner beside msgspec's reader, its oracle, on real records and on damaged ones."""

import gzip
import json
import os
import random
import re

import msgspec
import numpy as np
import pytest

from connectors.formats.bitcoin import esplora, etl
from connectors.formats.context import InputContext
from connectors.formats.json.edge_events import EdgeEvent
from connectors.formats.json.records import JsonRecords
from connectors.formats.scanner import scanning
from connectors.formats.scanner.fields import fields_of
from connectors.formats.settings import InputSettings
from connectors.packing import pack
from tests.support.environment import data_file

SEEDS = range(int(os.environ.get("TEST_SCANNER_SEEDS", "3")))
KEY = "21" + "02" * 33 + "ac"
MULTISIG = "51" + KEY[:-2] + "51ae"
BARE = """
    null true false nul tru fals nullx True NaN Infinity [] {} [[]] [{}] [null] [1,] {,}
    0 -0 -0.0 0.0 1 -1 -2 01 1. .5 +1 - 1e 1e5 1E-5 1e+99 1e999 0e0 -0e0 2.5 3.0 293.0
    294.0 1e-9 0.000000005 0.000000015 21000000.0 21000001.0 21000000.5 1700000000123
    2100000000000000 2100000000000001 999999999999999999 9223372036854775808
"""
LITERALS = [
    *BARE.split(),
    *("9007199254740993", "0.1000000000000000055511151231257827", "9" * 39, "9" * 400),
    *("[" * 15 + "]" * 15, "[" * 40 + "]" * 40, '["a","b"]', '[""]', '["nonstandard00"]'),
    *(r'"a\nb"', r'"\u0061"', r'"\ud800"', r'"\x"', '"\t"', '"\x7f"', '"é"', '{"value":1}'),
    *map(json.dumps, ["", " a ", "0", "7", "07", "-7", "7.5", "1e3", "null", "true", "x" * 1025]),
    *map(json.dumps, ["6a", "6A00", "zz", KEY, MULTISIG, "0x" + "Ab" * 20, "0" * 64, "script:1"]),
    *map(json.dumps, ["multisig", "nulldata", "pubkeyhash", "2013-12-31 18:41:09", "2020-01-02"]),
]
KEYS = r"""
    value address addresses scriptpubkey scriptPubKey script_type script_hex type vout valu\u0065
    txid hash prevout is_coinbase confirmed status previous_block_hash block_time
    source weight time id asset_units op other
"""
SCALAR = re.compile(rb'(?<=[:\[])(?:"[^"]*"|[-\w.]+)')
MEMBER = re.compile(rb'"\w+":(?:"[^"]*"|[-\w.]+|\[[^\[\]]*\]|\{[^{}]*\})')


def esplora_record(rng):
    def coin():
        owner = rng.choice([{"scriptpubkey_address": f"a{rng.randrange(9)}"}] * 5 + [{}])
        return {"scriptpubkey": rng.choice(["6a01", KEY]), **owner, "value": rng.randrange(10**9)}

    def spend():
        outpoint = {"txid": f"t{rng.randrange(99)}", "vout": rng.randrange(3)}
        return {**outpoint, "prevout": coin(), "witness": ["ab" * 20], "is_coinbase": False}

    block = {"block_height": 7, "block_hash": rng.choice("aAb"), "block_time": 1_700_000_000}
    return {
        "txid": f"t{rng.randrange(99)}",
        "vin": [spend() for _ in range(rng.randrange(3))],
        "vout": [coin() for _ in range(rng.randint(1, 3))],
        "status": rng.choice([{"confirmed": True, **block}, block, {"confirmed": False}]),
    }


def etl_record(rng):
    amount = rng.choice([int, str, float, lambda satoshi: satoshi / 1e8, lambda n: float(n % 300)])

    def coin():
        kind = rng.choice(["pubkeyhash"] * 4 + ["pubkey", "multisig", "nonstandard"])
        addresses = [f"a{rng.randrange(9)}" for _ in range(rng.choice([0, 1, 1, 1, 2]))]
        value = amount(rng.randrange(10 ** rng.randint(1, 10)))
        return {"script_hex": KEY, "type": kind, "addresses": addresses, "value": value}

    outpoint = {"spent_transaction_hash": "t1", "spent_output_index": rng.choice([0, "1"])}
    return {
        "hash": f"t{rng.randrange(99)}",
        "block_number": rng.choice([7, "8"]),
        "block_hash": "b",
        "block_timestamp": rng.choice([1_700_000_000, "2013-12-31 18:41:09", "2014-01-01 UTC"]),
        "is_coinbase": rng.random() < 0.1,
        "inputs": [outpoint | coin() for _ in range(rng.randrange(3))],
        "outputs": [coin() for _ in range(rng.randint(1, 3))],
    }


def edge_record(rng):
    weight = rng.choice([rng.random() * 10 ** rng.randint(-20, 20), rng.getrandbits(70) - 2**69])
    return {"source": f"a{rng.randrange(9)}", "target": "b", "weight": weight, "time": 1e9}


def damaged(text, rng):
    """With one value, one member or one byte changed."""
    literal = rng.choice(LITERALS).encode()
    member = b'"%s":%s' % (rng.choice(KEYS.split()).encode(), literal)
    how, found = rng.randrange(8), None
    if how < 6 and (places := [*(SCALAR if how < 3 else MEMBER).finditer(text)]):
        found = rng.choice(places)
    if found is None:
        at, new = rng.randint(0, len(text)), bytes([rng.choice(b' \t\r\n\0\f,:"\\{}[]-e.01\xff')])
        return text[:at] + rng.choice([new, b""]) + text[at + rng.choice([0, 0, 1, 9999]) :]
    key = found[0].partition(b":")[0]
    new = rng.choice([member, member + b"," + found[0], key + b":" + literal, b'"other":0'])
    return text[: found.start()] + (literal if how < 3 else new) + text[found.end() :]


def records_of(make, seed, count=3000):
    rng, records = random.Random(seed), []
    for _ in range(count):
        text = msgspec.json.encode(make(rng))
        for _ in range(rng.choice([0, 1, 1, 2])):
            text = damaged(text, rng)
        records.append(text)
    return records


def taken(records, type, strict):
    sizes = np.array([len(record) for record in records])
    found = scanning.scanned(records, sizes, fields_of(type, strict=strict)).taken
    return [records[at] for at in np.flatnonzero(found)]


@pytest.fixture
def same_with_and_without(monkeypatch):
    """Checks all that a reader gives for some batches. Returns how many records were scanned."""
    monkeypatch.setattr(scanning, "COMPILE_AFTER_BYTES", 0)
    monkeypatch.setattr(scanning.Scanner, "rest", lambda _: None)
    counts, scanned = [], scanning.scanned

    def counting(*arguments):
        values = scanned(*arguments)
        counts.append(values.taken.sum())
        return values

    def read(batches, fewest):
        monkeypatch.setattr(scanning, "FEWEST_RECORDS", fewest)
        said = []
        reader = JsonRecords(InputContext(InputSettings(), said.append, streaming=True))
        for records in batches:
            problems = []
            batch, origin = reader.decode(records, problems)
            problems.sort(key=lambda problem: problem[0])
            yield problems, origin.tolist(), [*said], [*batch.headers.items()], pack(batch)

    def check(batches):
        for ours, oracle in zip([*read(batches, 1)], [*read(batches, 10**9)], strict=True):
            assert ours == oracle
        return sum(counts)

    monkeypatch.setattr(scanning, "scanned", counting)
    return check


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("make", "type"),
    [(esplora_record, esplora.Record), (etl_record, etl.Record), (edge_record, EdgeEvent)],
)
def test_it_takes_nothing_that_msgspec_refuses(make, type, seed):
    records, strict = records_of(make, seed), type is EdgeEvent
    accepted = taken(records, type, strict)
    assert 0.25 * len(records) < len(accepted) < 0.75 * len(records)
    for record in accepted:
        msgspec.json.decode(record)
        msgspec.json.decode(record, type=type, strict=strict)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("make", [esplora_record, etl_record])
def test_damaged_transactions_give_the_same_columns_and_rejects(make, seed, same_with_and_without):
    records, rng = records_of(make, seed), random.Random(seed)
    for other in (esplora_record, etl_record, edge_record, lambda rng: [make(rng), make(rng)]):
        for at in rng.sample(range(len(records)), 10):
            records[at] = json.dumps(other(rng), indent=1).encode()
    sound = msgspec.json.encode(make(random.Random(1)))  # so that the next batch is scanned
    batches = [[*records[at : at + 300], sound] for at in range(0, len(records), 300)]
    assert same_with_and_without([[sound], *batches]) > 700


@pytest.mark.parametrize("seed", SEEDS)
def test_edge_events_give_the_same_columns_and_rejects(seed, same_with_and_without):
    records = records_of(edge_record, seed)
    accepted = taken(records, EdgeEvent, strict=True)
    assert same_with_and_without([accepted, [accepted[0], *records[:50]]]) >= len(accepted)


@pytest.mark.parametrize(
    "name",
    [
        "esplora/mainnet_8131.jsonl.gz",
        "etl/fork_block_277996_enriched.jsonl",
        "etl/export_50001_50002_unenriched.jsonl",
        "etl/stream_50001_50002_transactions.jsonl",
    ],
)
def test_real_files_are_scanned_whole_and_give_the_same_columns(name, same_with_and_without):
    data = data_file(f"bitcoin/{name}").read_bytes()
    lines = (gzip.decompress(data) if name.endswith(".gz") else data).splitlines()
    assert same_with_and_without([lines[:1], lines]) == len(lines)


def test_records_too_dense_for_the_tape_or_all_unfit_are_left_to_msgspec(same_with_and_without):
    sound = b'{"txid":"t","vin":[],"vout":[{"scriptpubkey_address":"a","value":1}]}'
    dense = sound.replace(b"[]", b"[" + b",".join([b"{}"] * 500) + b"]")
    assert same_with_and_without([[sound], [dense, sound], [b"", b" ", b"{"]]) == 1


@pytest.mark.parametrize(("is_compiled", "scans"), [(False, "--++"), (True, "++++")])
def test_only_a_long_input_waits_for_the_compiler(monkeypatch, is_compiled, scans):
    records = [b'{"source":"a","target":"b"}'] * scanning.FEWEST_RECORDS
    monkeypatch.setattr(scanning, "COMPILE_AFTER_BYTES", 2 * len(b"".join(records)))
    monkeypatch.setattr(scanning, "_is_compiled", lambda _: is_compiled)
    scanner, fields = scanning.Scanner(), fields_of(EdgeEvent, strict=True)
    assert "".join("+" if scanner.scan(records, fields) else "-" for _ in scans) == scans
    assert scanner.scan(records[1:], fields) is None
