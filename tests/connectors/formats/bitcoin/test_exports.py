import hashlib
import json
from datetime import UTC, datetime
from decimal import Decimal

import pyarrow as pa
import pytest

from connectors.errors import InputError
from connectors.formats import limits
from tests.support.inputs import (
    as_blockchain_info,
    as_core,
    as_core_block,
    as_esplora,
    as_etl,
    json_lines,
    records_of,
    tx,
)
from tests.support.samples import parquet_of

P2PK, MULTISIG = "21" + "02" * 33 + "ac", "5121" + "03" * 33 + "51ae"
TXS = [
    tx("t0", [], [("miner", 25 * 10**8)]),
    tx("t1", [("a", 29_000_001)], [("b", 29_000_000), (None, 0, "6a0101")]),  # int(0.29e8) is off
    tx("t2", [("a", 3), ("b", 2_099_999_997_690_000)], [("c", 2_099_999_997_689_999), ("a", 1)]),
    tx(
        "t3",
        [("c", 10**9)],
        [(None, 10**8, P2PK), (None, 2 * 10**8, MULTISIG), (None, 10**8, "51")],
    ),
]


def as_bigquery(transaction):
    texts = {"block_number": "100", "block_timestamp": "2023-11-14 22:13:20 UTC"}
    return as_etl(transaction, amount=str) | texts


def as_fork(transaction):
    time = {"block_timestamp": "2023-11-14 22:13:20"}
    return as_etl(transaction, amount=lambda satoshi: satoshi / 1e8) | time


def bigquery_parquet():
    time = {"block_timestamp": datetime.fromtimestamp(TXS[0].time, UTC)}
    return parquet_of(pa.Table.from_pylist([as_etl(t, amount=Decimal) | time for t in TXS]))


BLOCK_ITEM = {"type": "block", "number": 100, "transaction_count": 4, "item_id": "block_1"}
INFO_BLOCK = {"hash": "h", "height": 100, "tx": [*map(as_blockchain_info, TXS)]}
EXPORTS = {
    "Esplora array": lambda: json.dumps([*map(as_esplora, TXS)], indent=2),
    "Core transactions": lambda: json_lines(map(as_core, TXS)),
    "Core block": lambda: json.dumps(as_core_block(TXS), indent=2),
    "Core JSON-RPC": lambda: json.dumps({"result": as_core_block(TXS), "error": None, "id": 1}),
    "bitcoin-etl": lambda: json_lines([BLOCK_ITEM, *map(as_etl, TXS)]),
    "bitcoin-etl fork": lambda: json_lines(map(as_fork, TXS)),
    "BigQuery": lambda: json_lines(map(as_bigquery, TXS)),
    "BigQuery Parquet": bigquery_parquet,
    "blockchain.info blocks": lambda: json.dumps({"blocks": [INFO_BLOCK]}),
    "blockchain.info address": lambda: json.dumps({"address": "a", "txs": INFO_BLOCK["tx"]}),
    "blockchain.info websocket": lambda: json_lines(
        {"op": "utx", "x": t} for t in INFO_BLOCK["tx"]
    ),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_each_export_gives_the_same_records_to_the_satoshi(read, export):
    expected, result = read(json_lines(map(as_esplora, TXS))), read(EXPORTS[export]())
    assert expected.rows[0] == ("a", "b", 0.29)
    assert (records_of(result.batch), result.rejects) == (records_of(expected.batch), [])


def test_whole_bitcoins_in_cores_json_are_not_taken_for_satoshi(read):
    payment = tx("t", [("a", 10**8)], [("b", 10**8)])
    core = json.dumps(as_core(payment)).replace("1.0", "1")
    assert read(json_lines([as_esplora(payment)]) + core).rows == [("a", "b", 1)] * 2


def test_invented_names_and_listed_keys_give_way_to_the_script(read):
    def invented(script):
        return "nonstandard" + hashlib.sha256(bytes.fromhex(script)).hexdigest()[:40]

    funding, spend = as_etl(TXS[3]), tx("t4", [], [("d", 4 * 10**8)])
    names = [[invented(P2PK)], ["1KeyOfTheMultisig"], [invented("51")]]
    inputs = []
    for index, (output, addresses) in enumerate(zip(funding["outputs"], names, strict=True)):
        output |= {"addresses": addresses, "type": "multisig" if index == 1 else "nonstandard"}
        inputs.append(output | {"spent_transaction_hash": "t3", "spent_output_index": index})
    rows = read(
        json_lines([funding, as_etl(spend) | {"inputs": inputs, "is_coinbase": False}])
    ).rows
    assert rows[:3] == read(json_lines([as_esplora(TXS[3])])).rows
    assert [row[0] for row in rows[3:]] == [row[1] for row in rows[:3]]


def spending(*outpoints):
    inputs = [(None, -1, "", outpoint) for outpoint in outpoints]
    return tx("spend", inputs, [("payee", 50 * 10**8)])


@pytest.mark.parametrize("write", [as_core, as_etl, as_esplora])
@pytest.mark.parametrize("step", [1, -1])
def test_a_bare_input_is_resolved_from_its_output_in_any_order(read, write, step):
    result = read(json_lines(map(write, [TXS[0], spending(("t0", 0))][::step])))
    assert (result.rows, result.batch.unresolved) == ([("miner", "payee", 50)], 0)


def test_what_stays_unresolved_is_counted_and_no_payer_pays_more_than_it_had(read):
    result = read(json_lines(map(as_core, [TXS[0], spending(("t0", 0), ("t0", 9), ("gone", 0))])))
    assert (result.rows, result.batch.unresolved) == ([("miner", "payee", 25)], 2)
    assert "2 transaction inputs" in result.notes and "getblock HASH 3" in result.notes


def test_only_so_many_outputs_are_remembered(read):
    text = json_lines(map(as_core, [*TXS, spending(("t0", 0), ("t3", 2))]))
    assert read(text, remembered_outputs=5).batch.unresolved == 1


def test_a_block_of_ids_says_how_to_export_transactions(read):
    with pytest.raises(InputError, match="getblock HASH 3"):
        read(json.dumps(as_core_block(TXS) | {"tx": ["t0", "t1"]}))


def test_a_block_off_the_main_chain_is_left_out(read):
    stale = as_core_block([TXS[2]._replace(block="stale")]) | {"confirmations": -1}
    assert read(json_lines([as_core_block(TXS[:2]), stale])).batch.id.to_pylist() == ["t0", "t1"]


@pytest.mark.parametrize("write", [as_core, as_etl, as_esplora, as_blockchain_info])
@pytest.mark.parametrize(
    "outputs", [[], [("b", 22 * 10**14)], [("b" * 2000, 1)], [(None, 1, "xyz")], [("b", 1)] * 11]
)
def test_an_impossible_transaction_is_refused_alone(read, monkeypatch, write, outputs):
    monkeypatch.setattr(limits, "LEGS", 10)
    result = read(json_lines(map(write, [TXS[0], tx("bad", [("a", 1)], outputs), TXS[1]])))
    assert result.batch.id.to_pylist() == ["t0", "t1"]
    assert [place for place, _ in result.rejects] == ["line 2"]
