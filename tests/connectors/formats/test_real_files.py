"""Public files, against totals worked out here with the standard library alone."""

import csv
import gzip
import json
from collections import Counter
from decimal import Decimal

import networkx as nx
import pytest

from connectors.errors import InputError
from connectors.events import Kind
from tests.support import inputs
from tests.support.environment import data_file
from tests.support.inputs import Coin, Tx, json_lines, read_paths, records_of


def text_of(name):
    data = data_file(name).read_bytes()
    return (gzip.decompress(data) if name.endswith(".gz") else data).decode("utf-8-sig")


def esplora(record):
    def coin(out):
        return Coin(out.get("scriptpubkey_address"), out["value"], out["scriptpubkey"])

    spent = [coin(i["prevout"]) for i in record["vin"]]
    return Tx(record["txid"], spent, [*map(coin, record["vout"])])


def core(record):
    def coin(out):
        script = out["scriptPubKey"]
        return Coin(script.get("address"), int(out["value"] * 10**8), script["hex"])

    spent = [coin(i["prevout"]) for i in record["vin"] if "prevout" in i]
    return Tx(record["txid"], spent, [*map(coin, record["vout"])])


def etl(record):
    def coin(leg):
        value = leg["value"] * (10**8 if isinstance(leg["value"], Decimal) else 1)
        return Coin(leg["addresses"][0], int(value), leg["script_hex"])

    spent = [coin(i) for i in record["inputs"] if i["addresses"]]
    return Tx(record["hash"], spent, [*map(coin, record["outputs"])])


def info(record):
    def coin(out):
        return Coin(out.get("addr"), out["value"], out["script"])

    record = record.get("x", record)
    spent = [coin(i["prev_out"]) for i in record["inputs"] if "prev_out" in i]
    return Tx(record["hash"], spent, [*map(coin, record["out"])])


def transactions_of(name):
    text = text_of(f"bitcoin/{name}")
    text = "[" + ",".join(text.splitlines()) + "]" if ".jsonl" in name else text
    value = json.loads(text, parse_float=Decimal)
    if isinstance(value, dict):
        value = value.get("blocks", [value])[0]
        value = value.get("tx") or value.get("txs") or [value]
    parse = {"esplora": esplora, "core": core, "etl": etl, "blockchain_info": info}
    return list(map(parse[name.split("/")[0]], value))


@pytest.mark.parametrize(
    "name",
    [
        *(f"esplora/{n}.json" for n in ("bare-multisig", "batch-withdrawal-143")),
        *(f"esplora/{n}.json" for n in ("op-return-charley", "simple-legacy-p2pkh")),
        *(f"esplora/{n}-coinjoin.json" for n in ("wabisabi", "whirlpool")),
        "esplora/mainnet_8131.jsonl.gz",
        *(f"core/block_{n}.json" for n in ("215049_v3", "361582_v3", "50001_v2", "50002_v2")),
        "etl/export_50001_50002_unenriched.jsonl",
        "etl/fork_block_277996_enriched.jsonl",
        "etl/stream_50001_50002_transactions.jsonl",
        "blockchain_info/block_height_100000.json",
        "blockchain_info/wannacry_rawaddr_1.json",
        "blockchain_info/websocket_utx.json",
    ],
)
def test_each_bitcoin_address_receives_what_the_file_pays_it(name):
    transactions, result = transactions_of(name), read_paths(data_file(f"bitcoin/{name}"))
    assert (len(result.batch), result.rejects) == (len(transactions), [])
    paid, received = Counter(), Counter()
    for coin in (coin for t in transactions if t.inputs for coin in t.outputs):
        paid[coin.address] += coin.satoshi * (not coin.script.startswith("6a"))
    for _, target, weight in result.rows:
        received[target] += weight * 1e8 * (not target.startswith("tx:"))
    assert received.total() == pytest.approx(paid.total(), rel=1e-12)
    # A key's address may also be paid by scripts that name no address.
    exact = None not in paid or not name.startswith("core")
    for address, satoshi in paid.items():
        if address and not address.startswith("nonstandard"):
            assert satoshi - 0.01 < received[address] < (satoshi + 0.01 if exact else 1e16)
    assert (result.batch.kind[0] == Kind.COINJOIN) == ("coinjoin" in name)


@pytest.mark.parametrize("write", [inputs.as_esplora, inputs.as_etl, inputs.as_blockchain_info])
def test_a_real_block_written_in_another_format_gives_the_same_rows(read, write):
    name = "core/block_361582_v3.json"
    rewritten = read(json_lines(map(write, transactions_of(name)))).batch
    original = read_paths(data_file(f"bitcoin/{name}")).batch
    assert records_of(rewritten)[2:] == records_of(original)[2:]


@pytest.mark.parametrize(
    ("name", "header", "weighted"),
    [
        *((f"benchmarks/{n}.edges.csv", 1, False) for n in ("dolphins", "football", "jazz")),
        *((f"benchmarks/{n}.edges.csv", 1, False) for n in ("karate", "pgp", "polblogs")),
        *((f"benchmarks/{n}.edges.csv", 1, False) for n in ("polbooks", "power")),
        ("benchmarks/amazon-1.90.ungraph.txt", 0, False),
        ("benchmarks/email-Eu-core-temporal.txt.gz", 0, False),
        ("illicit/amlsim_20K_fanin200cycle200_transactions.csv", 1, True),
        ("papers/bitcoin_4571_edges.csv", 0, True),
        ("trust/soc-sign-bitcoinotc.csv", 0, True),
    ],
)
def test_each_edge_list_gives_its_rows(name, header, weighted):
    cells = [line.replace(",", " ").split() for line in text_of(name).splitlines()[header:]]
    columns = "source,target,time" if "temporal" in name else ""
    result = read_paths(data_file(name), order="file", columns=columns)
    assert result.rows == [(row[0], row[1], float(row[2]) if weighted else 1) for row in cells]


@pytest.mark.parametrize("name", ["bitcoin_178_adjacency.csv", "cocaine_dealing_natarajan.csv"])
def test_each_matrix_gives_its_cells(name):
    top, *rows = csv.reader(text_of(f"papers/{name}").splitlines(), skipinitialspace=True)
    cells = [(row[0], top[at], float(row[at])) for row in rows for at in range(1, len(top))]
    assert read_paths(data_file(f"papers/{name}")).rows == [cell for cell in cells if cell[2]]


def test_the_football_graph_agrees_with_networkx():
    path = data_file("benchmarks/football.gml")
    assert sorted(row[:2] for row in read_paths(path).rows) == sorted(
        nx.read_gml(path).to_directed().edges
    )


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("export_transactions.csv", 10**18),
        ("stream_transactions.jsonl", 10**18),
        ("export_token_transfers.csv", 1),
    ],
)
def test_each_ethereum_file_gives_its_transfers(name, unit):
    lines = text_of(f"ethereum/{name}").splitlines()
    records = csv.DictReader(lines) if name.endswith("csv") else map(json.loads, lines)
    expected = [
        (r["from_address"], r["to_address"], int(r["value"]) / unit)
        if r.get("receipt_status", 1)
        else (r["from_address"], None, 0)
        for r in records
    ]
    rows = read_paths(data_file(f"ethereum/{name}")).rows
    assert rows == [(source, target or source, weight) for source, target, weight in expected]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("benchmarks/amazon-1.90.cmty.txt", "communities"),
        ("benchmarks/polbooks.labels.csv", "no source and target"),
        ("bitcoin/etl/stream_50001_50002_blocks.jsonl", "no transactions"),
        ("illicit/amlsim_20K_fanin200cycle200_nodes.csv", "no source and target"),
        ("illicit/ofac_XBT.txt", "watchlist"),
        ("illicit/tagpacks/ransomware.yaml", "TagPack"),
        ("trust/otc_gt.csv", "labels"),
    ],
)
def test_a_file_with_no_graph_gets_a_clear_message(name, cause):
    with pytest.raises(InputError, match=cause):
        read_paths(data_file(name))
