"""Blockbook and BlockCypher, and the chains that share Bitcoin's formats."""

import json

import pytest

from connectors.errors import InputError
from tests.support import inputs
from tests.support.inputs import json_lines, read_paths, records_of, tx
from tests.support.ledgers import A, B, graph_of

BTC = 10**8
FIRST = tx("t1", [("ann", 5 * BTC, "", ("t0", 0))], [("bob", 4 * BTC), (None, 0, "6a01ff")])
TXS = [
    tx("t0", [], [("ann", 5 * BTC)], height=99),
    FIRST,
    tx(
        "t2", [("bob", 4 * BTC, "", ("t1", 0)), ("cat", BTC, "", ("e" * 64, 3))], [("dan", 5 * BTC)]
    ),
]
DOGE = ["D" + letter * 33 for letter in "xy"]


def as_blockbook(t):
    def coin(c):
        named = {"addresses": [c.address or "OP_RETURN ff"], "isAddress": bool(c.address)}
        return {"value": str(c.satoshi), **named}

    inputs = [
        {"txid": c.spends[0], **({"vout": c.spends[1]} if c.spends[1] else {}), **coin(c)}
        for c in t.inputs
    ]
    return {
        "txid": t.id,
        "vin": inputs or [{"n": 0, "isAddress": False, "coinbase": "04"}],
        "vout": [*map(coin, t.outputs)],
        "blockHash": t.block_hash,
        "blockHeight": t.height,
        "blockTime": t.time,
    }


def as_blockcypher(t):
    inputs = [
        {"prev_hash": c.spends[0], "output_index": c.spends[1], "output_value": c.satoshi}
        | {"addresses": [c.address]}
        for c in t.inputs
    ]
    outputs = [
        {"value": c.satoshi, "addresses": c.address and [c.address], "script": c.script}
        | {"script_type": "pay-to-pubkey-hash" if c.address else "null-data"}
        for c in t.outputs
    ]
    block = {"block_hash": t.block_hash, "block_height": t.height}
    return block | {
        "hash": t.id,
        "confirmed": "2023-11-14T22:13:20Z",
        "inputs": inputs or [{"output_index": -1}],
        "outputs": outputs,
        "vout_sz": len(outputs),
    }


@pytest.mark.parametrize(
    ("write", "key"), [(as_blockbook, "transactions"), (as_blockcypher, "txs")]
)
def test_an_address_page_gives_the_records_and_outpoints_that_esplora_would(read, write, key):
    expected = read(json_lines(map(inputs.as_esplora, TXS))).batch
    found = read(json.dumps({"address": "bob", key: [*map(write, TXS)]}, indent=1)).batch
    assert records_of(found) == records_of(expected) and len(found) == 3
    assert found.coins.inputs.txid.to_pylist() == ["t0", "t1", "e" * 64]
    assert found.coins.inputs.vout.tolist() == [0, 0, 3]


def test_no_format_passes_for_the_one_before_it(read):
    writers = [as_blockbook, as_blockcypher, inputs.as_esplora, inputs.as_etl, inputs.as_core]
    order = [write for first in writers for second in writers for write in (first, second)]
    records = [
        write(tx(f"t{n}", [("ann", 3 * BTC, "", (f"p{n}", 0))], [("bob", 2 * BTC)]))
        for n, write in enumerate(order)
    ]
    assert read(json_lines(records)).rows == [("ann", "bob", 2)] * 50


def test_a_transaction_that_blockcypher_lists_in_part_is_refused(read):
    result = read(json_lines([as_blockcypher(FIRST) | {"vout_sz": 25}, as_blockcypher(TXS[2])]))
    assert "txlimit=25" in result.rejects[0][1]


@pytest.mark.parametrize("write", [inputs.as_etl, inputs.as_core, inputs.as_esplora, as_blockbook])
def test_only_bitcoin_is_limited_to_21_million(read, write):
    def paying(payer, payee):
        return write(tx(payer, [(payer, 5 * 10**9 * BTC)], [(payee, 5 * 10**9 * BTC)]))

    result = read(json_lines([paying(*DOGE), paying("1" + "x" * 33, "1" + "y" * 33)]))
    assert (result.rows, result.batch.unit) == ([(*DOGE, 5e9)], "DOGE")
    assert "more than all the bitcoin" in result.rejects[0][1]


def test_coins_are_kept_apart_from_another_asset_or_converted(tmp_path):
    (log := tmp_path / "log").mkdir()
    (log / "1").write_text(f"from,to,Amount (ETH),time\n{A},{B},10,1700000000\n")
    (log / "2").write_text(json_lines(map(inputs.as_esplora, TXS[:2])))
    assert graph_of(read_paths(log).batch).totals_by_asset() == {"": 10, "BTC": 4}
    (tmp_path / "rates").write_text("USD,1\nETH,2\nBTC,50\n")
    converted = read_paths(log, rates=str(tmp_path / "rates")).batch
    assert graph_of(converted).totals_by_asset() == {"": 220}
    assert converted.coins.outputs.satoshi[0] / converted.coins.per_unit == 250
    (tmp_path / "rates").write_text("USD,1\nETH,2\nBTC,50,2001-01-01\n")
    with pytest.raises(InputError, match="only one rate"):
        read_paths(log, rates=str(tmp_path / "rates"))


@pytest.mark.parametrize(
    ("payees", "coin"),
    [(DOGE, "DOGE"), ([*DOGE, "dgb1q" + "x" * 38], "DGB"), (["F" + "x" * 33], "BTC")],
)
def test_a_coin_that_only_addresses_tell_is_said_to_be_a_guess(read, payees, coin):
    paid = tx("t", [(DOGE[0], 9 * BTC)], [(payee, BTC) for payee in payees])
    text = json_lines([as_blockbook(paid)])
    assert read(text).batch.unit == coin and f"taken to be {coin}, a guess" in read(text).notes
    named = read(text, coin="GRS")
    assert named.batch.unit == "GRS" and "guess" not in named.notes
