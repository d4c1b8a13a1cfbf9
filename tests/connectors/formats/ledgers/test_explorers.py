"""Explorers' and indexers' layouts in which the usual names mislead, with invented payments."""

import csv
import gzip
import json
from collections import Counter
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from connectors.arrays import strings
from connectors.errors import InputError
from connectors.events import SIGNED, EventBatch
from connectors.sources.files.signers import with_signers_shared
from tests.support.environment import data_file
from tests.support.inputs import json_lines, read_paths
from tests.support.ledgers import ELM, NOON, OAK, A, B, C, D, graph_of, payments, table
from tests.support.samples import parquet_of

ETHER, STAMP = 10**18, "2024-06-01 12:00:00"
H1, H2, H3, H4 = ("0x" + digit * 64 for digit in "1234")
TA, TB, TOAK = ("T" + letter * 33 for letter in "abo")


def bitquery(hash, amount, success="true", contract=OAK, symbol="OAK", **more):
    row = {"Block_Time": NOON, "Transaction_Hash": hash, "TransactionStatus_Success": success}
    row |= {"Transfer_Amount": amount, "Transfer_AmountInUSD": 1.5, "Transfer_Id": "0"}
    row |= {"Transfer_Currency_Decimals": 6, "Transfer_Currency_SmartContract": contract}
    row |= {"Transfer_Currency_Symbol": symbol, "Transfer_Index": 0}
    return row | {"Transfer_Sender": A, "Transfer_Receiver": B, **more}


def blockchair(payee, value, transferred, **more):
    call = {"block_id": 9, "transaction_hash": H1, "index": "0.1", "time": STAMP, "sender": A}
    call |= {"recipient": payee, "value": value, "value_usd": 1.5, "transferred": transferred}
    return call | more


def tron_token(id, symbol, decimals=6):
    return {"tokenId": id, "tokenAbbr": symbol, "tokenName": symbol, "tokenDecimal": decimals}


def tronscan(**fields):
    row = {"confirmed": False, "contractRet": "SUCCESS", "revert": False}
    return row | {"timestamp": NOON * 1000} | fields


TRC20 = {"transaction_id": "a1", "status": 0, "from_address": TA, "to_address": TB}
TRC20 |= {"contract_address": TOAK, "quant": "2500000", "tokenInfo": tron_token(TOAK, "OAK")}
TRX = {"id": "", "transferFromAddress": TA, "transferToAddress": TB, "amount": 3_000_000}
TRX |= {"tokenName": "_", "tokenInfo": tron_token("_", "trx")}
OWNED = {"ownerAddress": TA, "toAddress": TB, "amount": "7000000", "id": ""}
OWNED |= {"tokenInfo": tron_token("_", "trx")}
API = "hash,from,to,value,timeStamp,blockNumber,tokenSymbol,contractAddress,isError"

LAYOUTS = {
    "Etherscan's coins and tokens in one table": (
        table(
            API,
            (H1, A, B, 2 * ETHER, NOON, 9, "", "", 0),
            (H2, A, B, 500 * ETHER, NOON, 9, "OAK", OAK, ""),
            (H3, A, "", ETHER, NOON, 9, "", D, 0),
            (H4, A, C, ETHER, NOON, 9, "", "", 1),
        ),
        {(A, B, "ETH"): 2, (A, B, "smallest units of OAK"): 5e20, (A, D, "ETH"): 1},
    ),
    "Bitquery": (
        [
            *(bitquery(hash, "9900.000000") for hash in (H1, H1, H2)),
            bitquery(H3, "7.000000", "false"),
            bitquery(H4, "0.5", contract="0x", symbol="BNB"),
        ],
        {(A, B, "OAK"): 29_700, (A, B, "BNB"): 0.5},
    ),
    "Bitquery on Tron": (
        [
            bitquery(hash, "9900.000000", "true", "", "TRX")
            | {"Transfer_Currency_AssetId": id, "Transfer_Success": success}
            for hash, id, success in ((H1, "", "true"), (H2, "", "false"), (H3, "1002", "true"))
        ],
        {(A, B, "TRX"): 9900, (A, B, "TRX (TRX:1002)"): 9900},
    ),
    "Bitquery's GraphQL": (
        {"data": {"EVM": {"Transfers": [{
            "Block": {"Time": STAMP},
            "Transaction": {"Hash": H1, "From": C, "To": D},
            "Transfer": {"Sender": A, "Receiver": B, "Amount": "12", "Currency": {
                "SmartContract": OAK, "Symbol": "OAK", "Decimals": 6,
            }},
        }]}}},
        {(A, B, "OAK"): 12},
    ),
    "Bitquery on the XRP Ledger": (
        [
            {"tx_date": 0, "tx_time": NOON, "tx_hash": "1a", "blockchain_id": 12, "sender": "rA"}
            | {"receiver": "rB", "amount_value": 1e6, "amount_currency_symbol": "XRP"}
            | {"delivered_value": 2.5, "delivered_currency_symbol": "XRP", "delivered_issuer": ""}
        ],
        {("rA", "rB", "XRP"): 2.5},
    ),
    "Blockchair's calls": (
        {"data": {A: {"address": {"balance": "1"}, "calls": [
            blockchair(B, 2 * ETHER, True), blockchair(C, 5 * ETHER, False),
        ]}}},
        {(A, B, "ETH"): 2},
    ),
    "Blockchair's transactions": (
        table(
            "block_id,index,hash,time,failed,type,sender,recipient,call_count,value,internal_value",
            (9, 0, H1, STAMP, 0, "call_tree", A, B, 3, 2 * ETHER, 4 * ETHER),
            (9, 1, H2, STAMP, 1, "call", A, C, 1, ETHER, 0),
            (9, "", "", STAMP, "", "synthetic_coinbase", "", D, 1, ETHER, ETHER),
        ),
        {(A, B, "ETH"): 2},
    ),
    "Blockscout's tokens": (
        table(
            "TxHash,BlockNumber,UnixTimestamp,FromAddress,ToAddress,TokenContractAddress,Type,"
            "TokenSymbol,TokensTransferred,TransactionFee,Status,ErrCode",
            (H1, 9, STAMP, A, B, OAK, "OUT", "OAK", 500_000_000, 21000, "ok", ""),
        ),
        {(A, B, "smallest units of OAK"): 5e8},
    ),
    "Blockscout's tokens with decimals": (
        table(
            "TxHash,BlockNumber,UnixTimestamp,FromAddress,ToAddress,TokenContractAddress,Type,"
            "TokenDecimals,TokenSymbol,TokensTransferred,TransactionFee,Status,ErrCode",
            (H1, 9, STAMP, A, B, OAK, "OUT", 6, "OAK", 500_000_000, 21000, "ok", ""),
        ),
        {(A, B, "OAK"): 500},
    ),
    "Blockscout's internal transactions": (
        table(
            "TxHash,Index,BlockNumber,UnixTimestamp,FromAddress,ToAddress,ContractAddress,Type,"
            "CallType,Value,ErrCode",
            (H1, 1, 9, STAMP, A, B, "", "call", "call", ETHER, ""),
            (H1, 2, 9, STAMP, B, C, "", "call", "delegatecall", ETHER, ""),
            (H1, 3, 9, STAMP, B, D, "", "call", "call", ETHER, "Parent reverted"),
        ),
        {(A, B, "ETH"): 1},
    ),
    "Blockscout's internal transactions by REST": (
        {"items": [
            {"from": {"hash": A}, "to": {"hash": B}, "transaction_hash": H1, "timestamp": STAMP}
            | {"value": str(ETHER), "gas_limit": "9", "success": success, "type": kind}
            for success, kind in ((True, "call"), (False, "call"), (True, "delegatecall"))
        ]},
        {(A, B, "ETH"): 1},
    ),
    "Tronscan's tokens": (
        {"total": 4, "token_transfers": [
            tronscan(**TRC20, event_type="Transfer"),
            tronscan(**TRC20 | {"transaction_id": "a2"}, event_type="Approval"),
            tronscan(**TRC20 | {"transaction_id": "a3"}, contractRet="OUT_OF_ENERGY"),
            tronscan(**TRC20 | {"transaction_id": "a4"}, revert=True),
        ]},
        {(TA, TB, "OAK"): 2.5},
    ),
    "Tronscan's coins": (
        {"data": [
            tronscan(**TRX, transactionHash="a1"),
            tronscan(**TRX, transactionHash="a2"),
            tronscan(**TRX | {"tokenInfo": tron_token("1002000", "ELM", 2)}, transactionHash="a3"),
        ]},
        {(TA, TB, "TRX"): 6, (TA, TB, "ELM"): 30_000},
    ),
    "Tronscan's transactions": (
        {"data": [
            tronscan(**OWNED, hash="a1", contractType=1),
            tronscan(**OWNED, hash="a2", contractType=57),  # lends energy
        ]},
        {(TA, TB, "TRX"): 7},
    ),
    "Tronscan's internal transactions": (
        {"data": [
            {"from": TA, "to": TB, "hash": "a1", "internal_hash": "b", "timestamp": NOON * 1000}
            | {"result": "SUCCESS", "rejected": rejected, "note": "call", "call_value": 4_000_000}
            | {"token_id": "_", "token_list": {"tokenInfo": tron_token("_", "trx")}}
            for rejected in (False, True)
        ]},
        {(TA, TB, "TRX"): 4},
    ),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_its_payments(read, layout):
    content, expected = LAYOUTS[layout]
    result = read(content if isinstance(content, str) else json.dumps(content), strict=True)
    assert (payments(result.batch), result.times[0]) == (expected, NOON)


@pytest.mark.parametrize("amounts", [("value_binary", "value_string"), ("value_binary",)])
def test_cryos_bytes_are_hexadecimal(read, amounts):
    def raw(*texts):
        return [bytes.fromhex(text[2:]) for text in texts]

    values = {"value_binary": [n.to_bytes(32) for n in (0x120, 7)], "value_string": ["288", "7"]}
    columns = {"transaction_hash": raw(H1[:-2] + "ff", H2), "erc20": raw(ELM[:-2] + "ff", ELM)}
    columns |= {"log_index": [0, 1], "from_address": raw(A, B), "to_address": raw(B, C)}
    result = read(parquet_of(pa.table(columns | {n: values[n] for n in amounts})), strict=True)
    assert payments(result.batch) == {
        (A, B, "units of 0x6f6f…6fff"): 288,
        (B, C, "units of 0x6f6f…6f6f"): 7,
    }
    assert result.batch.transaction_ids()[1] == H2


def test_a_real_tronscan_export_equals_a_count_of_its_distinct_rows():
    path = data_file("thefts/tron_usdt.csv.gz")
    with gzip.open(path, "rt") as file:
        rows = list(csv.DictReader(file))
    # A transfer between two of the file's wallets is listed under both.
    names = ("tx_id", "from_address", "to_address", "token_id", "quant", "token_decimal")
    distinct = {tuple(map(row.get, names)) for row in rows if row["contract_return"] == "SUCCESS"}
    expected = Counter()
    for _, payer, payee, token, amount, decimals in distinct:
        if int(amount) and payer != payee:
            expected[payer, payee, token] += Decimal(amount).scaleb(-int(decimals))
    graph, found = graph_of(read_paths(path, strict=True).batch), Counter()
    for each in graph.describe(graph.all_transfers()):
        if each.source != each.target and each.weight:
            payer, _, token = each.source.partition("@")
            found[payer, each.target.partition("@")[0], token] += each.weight
    assert len(distinct) == 10_605
    assert found == pytest.approx({key: float(total) for key, total in expected.items()})


def test_rows_shorter_than_their_header_are_still_judged_by_their_values(read):
    text = "from,to,amount,status,ended,0,1\na,b,5,0,SUCCESS\na,b,7,0,FAILED\n"
    assert payments(read(text).batch) == {("a", "b", ""): 5}


@pytest.mark.parametrize("id", ["0", ""])
def test_an_id_that_transactions_share_does_not_make_them_duplicates(read, id):
    text = table("id,tx_hash,from,to,amount", *((id, hash, "a", "b", 9) for hash in (H1, H2, H1)))
    assert payments(read(text, strict=True).batch) == {("a", "b", ""): 18}


def test_an_amount_written_to_its_decimals_is_in_whole_units(read):
    result = read("from,to,amount,decimals\na,b,9900.000000,6\n")
    assert result.rows == [("a", "b", 9900)] and "--columns decimals=" in result.notes
    assert read("from,to,amount,decimals\na,b,9900000.0,6\n").rows == [("a", "b", 9.9)]


@pytest.mark.parametrize("column", ["moved", "price"])
@pytest.mark.parametrize("form", ["csv", "json"])
def test_rows_do_not_count_as_1_beside_a_column_that_looks_like_money(read, column, form):
    text = f"from,to,{column}\na,b,5\na,b,7\n"
    text = text if form == "csv" else json_lines(csv.DictReader(text.splitlines()))
    with pytest.raises(InputError, match=f"--columns weight={column}, or .* --columns weight=$"):
        read(text)
    for option, total in ((f"weight={column}", 12), ("weight=", 2)):
        assert payments(read(text, strict=True, columns=option).batch) == {("a", "b", ""): total}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("MT940", ":20:X1\n:25:NL00EXMP1\n:60F:C240301EUR9,00\n:61:2403010301D2,50NTRFNONREF\n"),
        ("MT940", "{1:F01BANK}{4:\r\n:20:X1\r\n:25:NL00EXMP1\r\n:60F:C240301EUR9,00\r\n-}\r\n"),
        ("OFX", "OFXHEADER:100\nDATA:OFXSGML\n<OFX>\n"),
        ("QIF", "!Type:Bank\nD03/01/2024\nT-2,50\nPBob Example\n^\n"),
        ("BAI2", "01,BANK,ANN,240301,1200,1,,,2/\n02,ANN,BANK,1,240301,,,/\n03,1,USD/\n"),
    ],
)
def test_a_banks_statement_is_refused_by_name(read, name, text):
    with pytest.raises(InputError, match=f"bank statement in {name}"):
        read(text)


def test_a_token_among_coins_that_only_its_contract_tells_is_warned_of(read):
    rows = [(H1, A, B, ETHER, NOON, 9, "", 0), (H2, A, B, 5, NOON, 9, OAK, 0)]
    text = table(API.replace("tokenSymbol,", ""), *rows)
    assert "use --columns asset=contractAddress" in read(text).notes
    named = read(text, strict=True, columns="asset=contractAddress")
    assert payments(named.batch) == {(A, B, "ETH"): 1, (A, B, "units of 0x5e5e…5e5e"): 5}


def test_the_coin_of_a_sister_chain_can_be_named(read):
    text, _ = LAYOUTS["Blockchair's transactions"]
    assert payments(read(text, coin="BNB").batch) == {(A, B, "BNB"): 2}


@pytest.mark.parametrize(
    ("header", "row", "signed"),
    [
        ("evt_tx_hash,evt_tx_from,from,to,value", (H1, A.upper(), A, B, 5), 1),
        ("hash,transaction_from_address,from_address,to_address,value", (H1, C, A, B, 5), 0),
        ("hash,tx_from,from,to,value", (H1, "", A, B, 5), np.nan),
        ("hash,nonce,from_address,to_address,value", (H1, 0, A, B, ETHER), 1),
        (API.replace("tokenSymbol", "nonce"), (H1, A, B, ETHER, NOON, 9, 0, "", 0), 1),
        (API.replace("tokenSymbol", "traceId"), (H1, A, B, ETHER, NOON, 9, 0, "", 0), np.nan),
        (
            "Txhash,Blockno,ParentTxFrom,From,TxTo,ContractAddress,Value_IN(ETH),ErrCode",
            (H1, 9, B, A, B, "", 5, ""),
            0,
        ),
    ],
)
def test_a_row_says_whether_its_payer_signed_where_the_export_tells(read, header, row, signed):
    batch = read(table(header, row), strict=True).batch
    assert batch.source.to_pylist() == [A]
    np.testing.assert_equal(batch.attributes.get(SIGNED, [np.nan])[0], signed)


def test_rows_of_one_hash_in_three_files_are_one_transaction(tmp_path):
    place, hash = "Txhash,Blockno,UnixTimestamp", "0x" + "ab" * 32
    files = {
        "normal": table(
            f"{place},From,To,ContractAddress,Value_IN(ETH),Value_OUT(ETH),ErrCode",
            (H2, 10, NOON + 12, A, D, "", 0, 1, ""),
            (hash, 9, NOON, A, C, "", 0, 0.5, ""),
        ),
        "internal": table(
            f"{place},ParentTxFrom,From,TxTo,ContractAddress,Value_IN(ETH),Value_OUT(ETH),ErrCode",
            ("0x" + "AB" * 32, 9, NOON, A, C, A, "", 2, 0, ""),
        ),
        "tokens": table(
            f"{place},From,To,TokenValue,ContractAddress,TokenSymbol",
            (hash, 9, NOON, A, B, 7, OAK, "OAK"),
            (hash, 9, NOON, B, A, 8, ELM, "ELM"),
            (H3, 9, NOON, A, B, 9, ELM, "ELM"),
        ),
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    batch = read_paths(tmp_path, strict=True).batch
    assert batch.transaction_ids() == [hash, hash, hash, hash, H3, H2]
    signed = dict(zip(batch.weight.tolist(), batch.attributes[SIGNED].tolist(), strict=True))
    np.testing.assert_equal(signed, {0.5: 1, 2: 0, 1: 1, 7: 1, 8: 0, 9: np.nan})


def test_a_signer_is_found_across_the_end_of_a_batch():
    def batch(payer, time, signed):
        edges = EventBatch.of_edges([payer], [B], 1, time)
        return replace(edges, transaction=strings([f"t{time}"]), attributes=signed)

    batches = [batch(f"{A}@{OAK}", 1, {}), batch(A, 1, {SIGNED: np.ones(1)}), batch(A, 2, {})]
    shared = EventBatch.concat([*with_signers_shared(iter(batches))])
    np.testing.assert_equal(shared.attributes[SIGNED], [1, 1, np.nan])


def test_a_dumps_null_is_neither_a_failure_nor_an_address(read):
    rows = [
        "block_id hash time failed sender recipient call_count value",
        rf"9 {H1} {NOON} \N {A} {B} 1 {ETHER}",
        rf"9 {H2} {NOON} 0 {A} \N 1 {ETHER}",
        rf"9 {H3} {NOON} 0 {A} DOMAIN\N 1 {ETHER}",
    ]
    batch = read("\n".join(rows).replace(" ", "\t")).batch
    payees = B, f"contract:{H2}", r"DOMAIN\N"  # a transaction with no recipient makes a contract
    assert payments(batch) == {(A, payee, "ETH"): 1 for payee in payees}


@pytest.mark.parametrize("null", ["", r"\N", "NULL", "NaN", "<NA>"])
def test_a_null_in_the_errors_of_cryos_traces_is_no_error(read, null):
    rows = [
        "action_from,action_to,action_value,action_type,trace_address,transaction_hash,error",
        f"{A},{B},{ETHER},call,,{H1},{null}",
        f"{A},{C},{ETHER},call,,{H2},Reverted",
    ]
    assert payments(read("\n".join(rows)).batch) == {(A, B, "ETH"): 1}
