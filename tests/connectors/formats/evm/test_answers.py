"""Invented answers of a node, in files and in messages."""

import csv
import io
import json
import math
from itertools import permutations

import pyarrow as pa
import pytest

from connectors.errors import InputError
from connectors.events import SIGNED, UNSEEN, EventBatch
from connectors.formats.messages import MessageDecoder, encoded
from connectors.formats.settings import InputSettings
from tests.support.evm import (
    DEPOSIT,
    ETHER,
    TRANSFER,
    USDT,
    WETH,
    WITHDRAWAL,
    ZERO,
    Block,
    Tx,
    call,
    event,
)
from tests.support.inputs import json_lines, read_paths
from tests.support.ledgers import ELM, NOON, OAK, A, B, C, D, payments
from tests.support.samples import parquet_of

RAW_OAK = "units of 0x5e5e…5e5e"
CALLS = Block([
    Tx(1, call(A, B, 9 * ETHER,
        call(B, C, 9 * ETHER, call(B, D, ETHER), type="DELEGATECALL"),
        call(B, C, 5 * ETHER, call(C, D, 5 * ETHER), error="Reverted"),
        call(B, D, ETHER),
        call(B, C, 3 * ETHER, call(C, A, 3 * ETHER, type="SELFDESTRUCT"), type="CREATE2"),
    )),
    Tx(2, call(A, C, 7 * ETHER, call(C, D, 7 * ETHER), error="out of gas")),
])  # fmt: skip
CALLS_PAID = {(A, B, "ETH"): 9, (B, D, "ETH"): 2, (B, C, "ETH"): 3, (C, A, "ETH"): 3}
# A sells USDT through the router B, which unwraps what the pool C pays and sends it on.
SALE = Tx(
    3,
    call(A, B, 0, call(B, WETH, 0, call(WETH, B, 2 * ETHER)), call(B, A, 2 * ETHER)),
    [
        event(USDT, TRANSFER, A, C, 5_000_000_000),
        event(WETH, TRANSFER, C, B, 2 * ETHER),
        event(WETH, WITHDRAWAL, B, 2 * ETHER),
    ],
)


@pytest.fixture
def read_all(tmp_path):
    def read_all(*answers, **settings):
        paths = [tmp_path / f"{at}.json" for at in range(len(answers))]
        for path, answer in zip(paths, answers, strict=True):
            path.write_text(json.dumps({"jsonrpc": "2.0", "id": 1, "result": answer}, indent=1))
        return read_paths(*paths, **settings)

    return read_all


def marks(batch, name):
    values = batch.attributes.get(name, [math.nan] * len(batch))
    return [None if math.isnan(value) else value for value in values]


def cryo_rows(block):
    for trace in block.traces():
        action = trace["action"]
        yield {
            "action_from": action.get("from") or action["address"],
            "action_to": action.get("to") or action.get("refundAddress"),
            "action_value_string": str(int(action.get("value") or action["balance"], 16)),
            "action_call_type": action.get("callType", "none").replace("ecall", "e_call"),
            "action_type": trace["type"],
            "result_address": (trace["result"] or {}).get("address"),
            "trace_address": "_".join(map(str, trace["traceAddress"])),
            "transaction_hash": trace["transactionHash"],
            "block_number": block.height,
            "error": trace.get("error"),
        }


def as_csv(rows):
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0])
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def with_bytes(row):
    return {k: bytes.fromhex(v[2:]) if str(v)[:2] == "0x" else v for k, v in row.items()}


TRACE_FILES = {
    "trace_block": lambda: json.dumps({"jsonrpc": "2.0", "result": CALLS.traces()}),
    "traces in reverse": lambda: json_lines(reversed(CALLS.traces())),
    "callTracer": lambda: json.dumps({"jsonrpc": "2.0", "result": CALLS.call_trees()}),
    "callTracer without hashes": lambda: json.dumps([{"result": t.call} for t in CALLS[0]]),
    "cryo CSV": lambda: as_csv([*cryo_rows(CALLS)]),
    "cryo Parquet": lambda: parquet_of(pa.Table.from_pylist([*map(with_bytes, cryo_rows(CALLS))])),
}


@pytest.mark.parametrize("layout", TRACE_FILES)
def test_only_calls_that_stood_move_coins(read, layout):
    result = read(TRACE_FILES[layout](), strict=True)
    assert payments(result.batch) == CALLS_PAID
    assert "1 transaction failed" in result.notes


def test_the_answers_of_a_block_join_in_any_order_and_count_once(read_all):
    block = Block([*CALLS.transactions, SALE])
    answers = block.answer(), block.receipts(), block.call_trees(), block.traces()
    sold = {(A, C, "USDT"): 5000, (C, B, "WETH"): 2, (B, WETH, "WETH"): 2}
    for files in permutations(answers, 4):
        batch = read_all(*files, strict=True).batch
        assert payments(batch) == CALLS_PAID | sold | {(WETH, B, "ETH"): 2, (B, A, "ETH"): 2}
        assert (set(batch.time), set(batch.height)) == ({NOON + 12}, {1})
        assert batch.transaction_ids() == [block.transactions[0].hash] * 5 + [SALE.hash] * 5
        assert marks(batch, SIGNED) == [1, 0, 0, 0, 0] * 2
        assert UNSEEN not in batch.attributes


def test_without_traces_unwrapping_reaches_the_unwrapper_and_is_unseen_from_there(read_all):
    block = Block([
        SALE,
        Tx(4, call(D, WETH, 3 * ETHER), [event(WETH, DEPOSIT, D, 3 * ETHER)]),
        Tx(5, call(D, WETH), [event(WETH, WITHDRAWAL, D, ETHER)]),
        Tx(6, call(A, B, 4 * ETHER), [event(WETH, DEPOSIT, B, 4 * ETHER)]),
    ])  # fmt: skip
    result = read_all(block.answer(), block.receipts())
    coins = zip(result.rows, marks(result.batch, UNSEEN), strict=True)
    assert [(*row, unseen) for row, unseen in coins if "@" not in row[0]] == [
        (WETH, B, 2, 1),
        (D, WETH, 3, None),
        (WETH, D, 1, None),
        (A, B, 4, None),
        (B, WETH, 4, None),
    ]
    assert payments(result.batch)[WETH, B, "WETH"] == 4
    assert "4 transactions came without call traces" in result.notes


def test_what_produce_sends_of_files_keeps_assets_and_attributes(read_all):
    block = Block([SALE, Tx(4, call(D, OAK), [event(OAK, TRANSFER, D, A, 5)])])
    batch = read_all(block.answer(), block.receipts()).batch
    again, _ = MessageDecoder(InputSettings(), lambda _: None).decode([*encoded(batch)], str)
    assert (payments(again), again.transaction_ids()) == (payments(batch), batch.transaction_ids())
    assert marks(again, SIGNED) == [1, 0, 0, 0, 1]
    assert marks(again, UNSEEN) == [None, None, None, 1, None]


@pytest.mark.parametrize("chain_id", [1, 31337])
def test_a_strangers_events_move_no_coins(read_all, chain_id):
    events = [event(OAK, WITHDRAWAL, A, 9 * ETHER), event(OAK, DEPOSIT, A, ETHER)]
    block = Block([Tx(1, call(A, OAK, ETHER), events)], chain_id=chain_id)
    for traces in ([], [block.traces()]):
        result = read_all(block.answer(), block.receipts(), *traces)
        assert payments(result.batch) == {(A, OAK, "ETH"): 1}
        assert ("input.wrapped_coin" in result.notes) == (chain_id != 1)


def test_settings_name_another_chains_coin_and_its_wrapper(read_all):
    burn = event(OAK, TRANSFER, A, ZERO, ETHER)  # as some wrappers log beside the Withdrawal
    block = Block([Tx(1, call(A, OAK), [burn, event(OAK, WITHDRAWAL, A, ETHER)])], chain_id=777)
    result = read_all(block.answer(), block.receipts(), coin="SUN", wrapped_coin=OAK)
    assert payments(result.batch) == {(A, OAK, "WSUN"): 1, (OAK, A, "SUN"): 1}


def test_a_known_chain_has_its_own_coin(read_all):
    block = Block([Tx(1, call(A, B, ETHER))], chain_id=56)
    assert payments(read_all(block.answer(), block.receipts()).batch) == {(A, B, "BNB"): 1}


def test_a_block_without_receipts_warns_that_success_is_unknown(read_all):
    result = read_all(CALLS.answer())
    assert payments(result.batch) == {(A, B, "ETH"): 9, (A, C, "ETH"): 7}
    assert "warning: a block does not say whether its transactions succeeded" in result.notes
    with pytest.raises(InputError, match="eth_getBlockReceipts"):
        read_all(CALLS.answer(), strict=True)


def test_traces_that_name_no_transaction_are_not_added_to_their_block(read_all):
    result = read_all([{"result": tx.call} for tx in CALLS[0]], CALLS.answer(), CALLS.receipts())
    assert payments(result.batch) == {(A, B, "ETH"): 9}
    assert "warning: call traces that name no transaction" in result.notes


def test_only_standard_transfers_in_a_receipt_are_money(read_all):
    nft = event(ELM, TRANSFER, A, D, 808, 0) | {"data": "0x"}
    odd = [event(OAK, TRANSFER, A, 5), event(OAK, TRANSFER, A, B, 5) | {"data": "0x05"}]
    events = [event(OAK, TRANSFER, A, B, 500), nft, *odd, *[event(OAK, TRANSFER, B, C, 100)] * 2]
    [receipt] = Block([Tx(1, call(A, OAK), events)]).receipts()
    paid = {(A, B, RAW_OAK): 500, (B, C, RAW_OAK): 200}
    result = read_all(receipt, strict=True)
    assert (payments(result.batch), marks(result.batch, SIGNED)) == (paid, [1, 0, 0])
    with_nfts = payments(read_all(receipt, indivisible=(ELM,)).batch)
    assert with_nfts == paid | {(A, D, "units of 0x6f6f…6f6f"): 1}


def logs_of(*events):
    return Block([Tx(1, call(A, OAK), events)]).receipts()[0]["logs"]


def test_a_removed_log_takes_back_the_earlier_one(read):
    gone, kept = logs_of(event(OAK, TRANSFER, A, B, 500), event(OAK, TRANSFER, C, D, 7))
    records = [gone, gone | {"removed": True}, kept]
    decoder = MessageDecoder(InputSettings(), lambda _: None)
    batches = [decoder.decode([json.dumps(record).encode()], str)[0] for record in records]
    for batch in (read(json_lines(records)).batch, EventBatch.concat(batches)):
        assert payments(batch) == {(C, D, RAW_OAK): 7}


def test_ethereum_etls_log_is_the_duplicate_of_its_token_transfer(read):
    place = {"transaction_hash": SALE.hash, "block_number": 1, "block_timestamp": NOON}
    logs = [
        {"type": "log", "item_id": "", "log_index": at, **place, **each}
        for at, each in enumerate([event(OAK, TRANSFER, A, B, 500), event(OAK, TRANSFER, B, C, 2)])
    ]
    transfer = {"token_address": OAK, "from_address": A, "to_address": B, "value": 500}
    result = read(json_lines([*logs, {**transfer, **place, "log_index": 0}]), strict=True)
    assert payments(result.batch) == {(A, B, RAW_OAK): 500, (B, C, RAW_OAK): 2}
    assert set(result.times) == {NOON}


def test_a_block_that_lost_a_fork_is_left_out(read_all):
    both, lost = Tx(1, call(A, B, ETHER, call(B, C, ETHER))), Tx(2, call(A, D, ETHER))
    blocks = Block([both], 1, 2), Block([lost, both], 1), Block([SALE], 2, 2, 2)
    files = [answer for it in blocks for answer in (it.answer(), it.call_trees())]
    assert {(A, B), (B, C), (WETH, B), (B, A)} == {row[:2] for row in read_all(*files).rows}


@pytest.mark.parametrize("value", ["-0x5", "0xzz", 1.5, "0x1" + "0" * 64])
def test_an_amount_that_no_chain_holds_is_refused(read, value):
    good, bad = Block([Tx(n, call(A, B, ETHER)) for n in (1, 2)]).traces()
    bad["action"]["value"] = value
    result = read(json_lines([good, bad]))
    [(place, reason)] = result.rejects
    assert (result.rows, place, "value" in reason) == ([(A, B, 1)], "line 2", True)


@pytest.mark.parametrize("contract", ["", "USDT", f"<b>{USDT}</b>"])
def test_a_log_of_no_contract_is_refused(read, contract):
    logs = logs_of(event(OAK, TRANSFER, A, B, 5), event(contract, TRANSFER, A, B, 7))
    result = read(json_lines(logs))
    assert (len(result.rows), "address" in result.rejects[0][1]) == (1, True)
