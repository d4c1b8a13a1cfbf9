"""Exports in the layouts of explorers, warehouses and simulators, with invented payments."""

import csv
import io
import json

import pyarrow as pa
import pytest

from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from tests.support.inputs import json_lines
from tests.support.ledgers import ELM, NOON, OAK, A, B, C, D, payments, table
from tests.support.samples import parquet_of, workbook_of

ETHER, STAMP = 10**18, "2024-06-01T12:00:00Z"
RAW_OAK, RAW_ELM = "units of 0x5e5e…5e5e", "units of 0x6f6f…6f6f"
MINT = "Mint" + "9z" * 19
TRANSFER_EVENT = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef"
# Tron's zero address and its USDT contract, in both of their published forms.
TRON = {
    "41" + "00" * 20: "T9yD14Nj9j7xAB4dbGeiX9h8unkKHxuWwb",
    "41a614f803b6fd780986a42c78ec9c7f77e6ded13c": "TR7NHqjeKQxGTCi8q8ZY4pL8otSzgjLj6t",
}
AMLWORLD = "Timestamp,From Bank,Account,To Bank,Account,Amount Received,Receiving Currency,"
AMLWORLD += "Amount Paid,Payment Currency,Payment Format,Is Laundering"
AMLWORLD_ROWS = "2024/06/01 12:00,1,80A,2,80B,70.00,Yen,0.50,Euro,Wire,1\n"
AMLWORLD_ROWS += "2024/06/01 12:05,2,80B,1,80A,60.00,Yen,60.00,Yen,Cash,1\n"


def objects(names, *rows, **common):
    return [dict(zip(names.split(), row, strict=True)) | common for row in rows]


def etherscan_api(names, *rows, **common):
    found = objects(names, *rows, blockNumber="9", timeStamp=str(NOON), **common)
    return {"status": "1", "message": "OK", "result": found}


def log(token, topics, data, index):
    words = [topics[0], *(f"0x{topic[2:]:0>64}" for topic in topics[1:])]
    place = {"transactionHash": "0x77", "logIndex": hex(index), "blockTimestamp": hex(NOON)}
    return {"address": token, "topics": words, "data": data, "removed": index == 9, **place}


def tron(id, kind, outcome, **value):
    contract = {"type": kind, "parameter": {"value": value}}
    listed = {"ret": [{"contractRet": outcome}], "raw_data": {"contract": [contract]}}
    return {"txID": id, "block_timestamp": NOON * 1000, **listed}


def tron_payment(id, outcome):
    ends = dict(zip(("owner_address", "to_address"), reversed(TRON), strict=True))
    return tron(id, "TransferContract", outcome, amount=2_500_000, **ends)


def xrp(id, result, asked, delivered):
    payment = {"Account": "rA", "Destination": "rB", "Amount": asked, "Fee": "10", "hash": id}
    payment |= {"TransactionType": "Payment", "date": NOON - 946_684_800}
    return {"meta": {"TransactionResult": result, "delivered_amount": delivered}, "tx": payment}


TABLES = {
    "Etherscan transactions": (
        table(
            "Transaction Hash,Blockno,UnixTimestamp,From,To,ContractAddress,Value_IN(BNB),"
            "Value_OUT(BNB),CurrentValue @ $600/BNB,TxnFee(BNB),Status,ErrCode",
            ("0x1", 9, NOON, B, A, "", 8, 0, 4800, 0.01, "", ""),
            ("0x2", 9, NOON, A, C, "", 0, 2.5, 1500, 0.01, "", ""),
            ("0x3", 9, NOON, A, B, "", 0, 4, 2400, 0.01, "Error(0)", "Out of gas"),
            ("0x4", 9, NOON, A, "", D, 0, 1, 600, 0.01, "", ""),
            ("0x5", 9, NOON, A, OAK, "", 0, 0, 0, 0.01, "", ""),
        ),
        {(B, A, "BNB"): 8, (A, C, "BNB"): 2.5, (A, D, "BNB"): 1},
    ),
    "Etherscan internal": (
        table(
            "Txhash,Blockno,UnixTimestamp,ParentTxFrom,ParentTxTo,ParentTxETH_Value,From,TxTo,"
            "ContractAddress,Value_IN(ETH),Value_OUT(ETH),Status,ErrCode,Type",
            *[("0x1", 9, NOON, D, C, 7, B, A, "", 1.25, 0, 0, "", "call")] * 2,
            ("0x1", 9, NOON, D, C, 7, A, C, "", 0, 3, 0, "", "delegatecall"),
        ),
        {(B, A, "ETH"): 2.5},
    ),
    "Etherscan tokens": (
        table(
            "Txhash,Blockno,UnixTimestamp,From,To,TokenValue,USDValueDayOfTx,ContractAddress,"
            "TokenName,TokenSymbol",
            *[("0x1", 9, NOON, A, B, "12,000.25", "$12,000.25", OAK, "Oak", "OAK")] * 2,
            ("0x1", 9, NOON, A, B, "3", "N/A", ELM, "Elm", "ELM"),
        ),
        {(A, B, "OAK"): 24000.5, (A, B, "ELM"): 3},
    ),
    "Etherscan's page": (
        table(
            "Transaction Hash,Status,DateTime (UTC),From,Nametag,To,Amount,Value (USD),Txn Fee",
            ("0x1", "Success", STAMP, A, "Shop", B, "2,000.5 ETH", "$9.00", 0.1),
            ("0x2", "Fail", STAMP, A, "Shop", C, "1 ETH", "$3.00", 0.1),
        ),
        {(A, B, "ETH"): 2000.5},
    ),
    "Blockscout": (
        table(
            "TxHash,BlockNumber,UnixTimestamp,FromAddress,ToAddress,ContractAddress,Type,Value,Fee,"
            "Status,ErrCode",
            ("0x1", 9, STAMP, A, B, "", "OUT", 3 * ETHER, 21000, "ok", ""),
            ("0x2", 9, STAMP, A, C, "", "OUT", ETHER, 21000, "error", "Reverted"),
        ),
        {(A, B, "ETH"): 3},
    ),
    "ethereum-etl traces": (
        table(
            "transaction_hash,from_address,to_address,value,trace_type,call_type,trace_address,"
            "error,status,block_timestamp",
            ("0x1", A, B, 6 * ETHER, "call", "call", "", "", 1, NOON),
            ("0x1", B, C, 6 * ETHER, "call", "delegatecall", "0", "", 1, NOON),
            ("0x1", B, D, 2 * ETHER, "call", "call", "0,1", "", 1, NOON),
            ("0x1", B, D, 2 * ETHER, "call", "call", "0,2", "", 1, NOON),
            ("0x2", A, C, ETHER, "call", "call", "", "Reverted", 0, NOON),
            ("", "", D, 2 * ETHER, "reward", "", "", "", 1, NOON),
        ),
        {(A, B, "ETH"): 6, (B, D, "ETH"): 4},
    ),
    "Dune events": (
        table(
            "contract_address,evt_tx_hash,evt_index,evt_block_time,from,to,value",
            (OAK, "0x1", 1, "2024-06-01 12:00:00.000 UTC", A, B, 60),
            (f"\\x{OAK[2:]}", "0x1", 2, STAMP, f"\\x{A[2:].upper()}", f"\\x{B[2:]}", 60),
            (ELM, "0x1", 3, STAMP, A, B, 700),
        ),
        {(A, B, RAW_OAK): 120, (A, B, RAW_ELM): 700},
    ),
    "a warehouse's decoded transfers": (
        table(
            "block_time,tx_from,tx_to,from_address,to_address,contract_address,symbol,decimals,"
            "raw_amount,amount,amount_usd",
            (STAMP, C, OAK, A, B, OAK, "OAK", 6, 5_000_000, 5, 4.9),
            (STAMP, C, B, A, B, "", "ETH", 18, 2 * ETHER, 2, 7000),
        ),
        {(A, B, "OAK"): 5, (A, B, "ETH"): 2},
    ),
    "Tronscan": (
        table(
            "Txn Hash,Time(UTC),From,To,Token Symbol,Amount/TokenID,Result,Status",
            ("1a", STAMP, "TA", "TB", "USDT", 50, "SUCCESS", "CONFIRMED"),
            ("1b", STAMP, "TA", "TC", "USDT", 60, "OUT_OF_ENERGY", "CONFIRMED"),
        ),
        {("TA", "TB", "USDT"): 50},
    ),
    "a bank's debits and credits": (
        table(
            "Booking date,Payer,Payee,Debit,Credit,Balance,Currency,State",
            (STAMP, "us", "shop", "-40.5", "", 59.5, "EUR", "BOOKED"),
            (STAMP, "boss", "us", "", 900, 959.5, "CHF", "BOOKED"),
            (STAMP, "us", "bar", -7, "", 959.5, "EUR", "REVERTED"),
        ),
        {("us", "shop", "EUR"): 40.5, ("boss", "us", "CHF"): 900},
    ),
}
TEXTS = {
    "WalletExplorer": (
        '"#Wallet 0f0f, page 1 from 1, transactions 1-2. Source: WalletExplorer.com"\n'
        "date,received from,received amount,sent amount,sent to,balance,transaction\n"
        f"{STAMP},,,0.25,0e0e,0.7,t2\n{STAMP},,,0.05,(fee),0.7,t2\n{STAMP},0d0d,1,,,1,t1\n",
        {("0d0d", "0f0f", "BTC"): 1, ("0f0f", "0e0e", "BTC"): 0.25},
    ),
    "AMLworld": (
        f"{AMLWORLD}\n{AMLWORLD_ROWS}",
        {("80A", "80B", "Euro"): 0.5, ("80B", "80A", "Yen"): 60},
    ),
    "AMLworld with its columns in reverse": (
        "".join(
            ",".join(row.split(",")[::-1]) + "\n" for row in [AMLWORLD, *AMLWORLD_ROWS.splitlines()]
        ),
        {("80A", "80B", "Euro"): 0.5, ("80B", "80A", "Yen"): 60},
    ),
    "AMLworld's patterns": (
        f"BEGIN LAUNDERING ATTEMPT - CYCLE:  Max 2 hops\n{AMLWORLD_ROWS}"
        "END LAUNDERING ATTEMPT - CYCLE\n\n" * 2,
        {("80A", "80B", "Euro"): 1, ("80B", "80A", "Yen"): 120},
    ),
}
DOCUMENTS = {
    "nested transfers of two tokens with one symbol": (
        [
            {"Transfer": {"Sender": A, "Receiver": B, "Amount": amount, "Success": success}
             | {"Currency": {"Symbol": "OAK", "SmartContract": token}}, "time": NOON}
            for amount, success, token in (("1.5", True, OAK), ("4", True, ELM), ("9", False, OAK))
        ],
        {(A, B, "OAK (0x5e5e…5e5e)"): 1.5, (A, B, "OAK (0x6f6f…6f6f)"): 4},
    ),
    "Etherscan txlist": (
        etherscan_api(
            "hash to contractAddress value isError",
            ("0x1", B, "", str(3 * ETHER), "0"),
            ("0x2", C, "", str(ETHER), "1"),
            ("0x3", "", D, str(ETHER // 2), "0"),
            **{"from": A, "nonce": "4", "txreceipt_status": ""},
        ),
        {(A, B, "ETH"): 3, (A, D, "ETH"): 0.5},
    ),
    "Etherscan tokentx": (
        etherscan_api(
            "contractAddress value tokenDecimal",
            (OAK, "1500000", "6"),
            (ELM, str(4 * ETHER), "18"),
            **{"from": A, "to": B, "hash": "0x1", "tokenName": "Oak", "tokenSymbol": "OAK"},
        ),
        {(A, B, "OAK (0x5e5e…5e5e)"): 1.5, (A, B, "OAK (0x6f6f…6f6f)"): 4},
    ),
    "Etherscan tokennfttx": (
        etherscan_api(
            "tokenID contractAddress tokenName tokenSymbol tokenDecimal hash from to",
            *[(id, OAK, "Oaks", "OAK", "0", "0x1", A, B) for id in ("808", "909")],
        ),
        {(A, B, "OAK"): 2},
    ),
    "ethereum-etl stream": (
        [
            {"type": "transaction", "hash": "0x1", "nonce": 0, "from_address": A, "to_address": B}
            | {"value": 2 * ETHER, "block_timestamp": NOON},
            *objects(
                "from_address to_address value trace_address",
                (A, B, 2 * ETHER, []),
                (B, C, ETHER, [0, 1]),
                type="trace", trace_type="call", transaction_hash="0x1", block_timestamp=NOON,
            ),
            {"type": "token_transfer", "token_address": OAK, "from_address": C, "to_address": D}
            | {"value": 9, "transaction_hash": "0x1", "log_index": 0, "block_timestamp": NOON},
        ],
        {(A, B, "ETH"): 2, (B, C, "ETH"): 1, (C, D, RAW_OAK): 9},
    ),
    "RPC logs": (
        {"result": [
            *(log(OAK, [TRANSFER_EVENT, A, B], f"0x{300:064x}", index) for index in (0, 1, 9)),
            log(OAK, ["0x" + "8c" * 32, A, C], f"0x{2**256 - 1:x}", 2),
            log(ELM, [TRANSFER_EVENT, A, D, "0x4d2"], "0x", 3),
        ]},
        {(A, B, RAW_OAK): 600},
    ),
    "decoded events": (
        objects(
            "address logIndex args",
            *[(token, at, {"from": A, "to": B, "value": 5}) for at, token in enumerate((OAK, ELM))],
            transactionHash="0x1", timestamp=NOON,
        ),
        {(A, B, RAW_OAK): 5, (A, B, RAW_ELM): 5},
    ),
    "Blockbook on Ethereum": (
        {"address": A, "txs": 2, "transactions": objects(
            "txid ethereumSpecific", ("0x1", {"status": 1}), ("0x2", {"status": 0}),
            vin=[{"addresses": [A], "isAddress": True}], blockTime=NOON, value=str(ETHER),
            vout=[{"value": str(ETHER), "addresses": [B], "isAddress": True}], fees="21000",
            tokenTransfers=[
                {"from": B, "to": A, "contract": OAK, "symbol": "OAK", "decimals": 3}
                | {"value": "4500"}
            ],
        )},
        {(A, B, "ETH"): 1, (B, A, "OAK"): 4.5},
    ),
    "Alchemy": (
        {"result": {"transfers": objects(
            "to value asset erc721TokenId rawContract",
            (B, 0.75, "ETH", None, {"address": None, "decimal": "0x12", "value": "0x1"}),
            (C, 30, "OAK", None, {"address": OAK, "decimal": "0x6", "value": "0x1"}),
            (D, None, None, "0x2a", {"address": None, "decimal": None, "value": None}),
            **{"from": A, "blockNum": "0x9", "category": "x",
               "metadata": {"blockTimestamp": STAMP}},
        )}},
        {(A, B, "ETH"): 0.75, (A, C, "OAK"): 30, (A, D, "NFT"): 1},
    ),
    "Arkham": (
        {"transfers": [
            {"fromAddress": {"address": A}, "toAddress": {"address": B}, "blockTimestamp": STAMP}
            | {"tokenSymbol": "OAK", "tokenDecimals": 6, "unitValue": 80, "historicalUSD": 79.5}
        ]},
        {(A, B, "OAK"): 80},
    ),
    "Blockscout tokens": (
        {"items": [
            {"from": {"name": None, "hash": A}, "to": {"name": "Shop", "hash": B}}
            | {"timestamp": STAMP}
            | {"token": {"address": OAK, "symbol": "OAK", "decimals": "2", "total_supply": "9000"}}
            | {"total": {"decimals": "2", "value": "1250"}}
        ]},
        {(A, B, "OAK"): 12.5},
    ),
    "transfers listed in their transaction": (
        objects(
            "signature transactionError",
            ("s1", None),
            ("s2", {"InstructionError": [0, "Custom"]}),
            timestamp=NOON, source="SYSTEM_PROGRAM",
            nativeTransfers=[{"fromUserAccount": "Aa", "toUserAccount": "Bb", "amount": 90}],
            tokenTransfers=[
                {"fromUserAccount": "Aa", "toUserAccount": "Bb", "tokenAmount": 1.5, "mint": MINT}
            ],
        ),
        {("Aa", "Bb", ""): 90, ("Aa", "Bb", "units of Mint9z…9z9z"): 1.5},
    ),
    "Solscan": (
        {"success": True, "data": [
            {"trans_id": "s1", "block_time": NOON, "activity_type": "ACTIVITY_SPL_TRANSFER"}
            | {"from_address": "AaZz", "to_address": "BbYy", "token_address": MINT}
            | {"token_decimals": 9, "amount": 4 * 10**9, "value": 610.5}
        ]},
        {("AaZz", "BbYy", "units of Mint9z…9z9z"): 4},
    ),
    "Stellar": (
        {"_links": {}, "_embedded": {"records": [
            {"from": "GA", "to": "GB", "created_at": STAMP, "amount": "6.0000000", **more}
            for more in (
                {"transaction_successful": True, "asset_type": "native"},
                {"transaction_successful": False, "asset_type": "native"},
                {"transaction_successful": True, "asset_type": "credit_alphanum4"}
                | {"asset_code": "USDC", "asset_issuer": "GI"},
            )
        ]}},
        {("GA", "GB", "XLM"): 6, ("GA", "GB", "USDC"): 6},
    ),
    "TronGrid TRC-20": (
        {"data": objects(
            "type value token_info",
            ("Transfer", "7000000", {"symbol": "OAK", "address": "T" + "o" * 33, "decimals": 6}),
            ("Approval", "9" * 30, {"symbol": "OAK", "address": "T" + "o" * 33, "decimals": 6}),
            ("Transfer", "300", {"symbol": "ELM", "address": "T" + "e" * 33, "decimals": 2}),
            **{"from": "TA", "to": "TB", "transaction_id": "1a", "block_timestamp": NOON * 1000},
        )},
        {("TA", "TB", "OAK"): 7, ("TA", "TB", "ELM"): 3},
    ),
    "TronGrid TRX": (
        {"data": [
            tron_payment("1a", "SUCCESS"),
            tron_payment("1b", "REVERT"),
            tron("1c", "TriggerSmartContract", "SUCCESS", data="a9059cbb"),
        ]},
        {(*reversed(TRON.values()), "TRX"): 2.5},
    ),
    "XRP Ledger": (
        {"result": {"transactions": [
            xrp("1A", "tesSUCCESS", "9000000", "1000000"),
            xrp("1B", "tecUNFUNDED_PAYMENT", "9000000", None),
            xrp("1C", "tesSUCCESS", *[{"currency": "USD", "issuer": "rI", "value": "2.5"}] * 2),
        ]}},
        {("rA", "rB", "XRP"): 1, ("rA", "rB", "USD"): 2.5},
    ),
}  # fmt: skip


def assert_reads_as(result, expected):
    assert (payments(result.batch), result.rejects) == (expected, [])
    assert result.times[0] == NOON


def rows_in(text):
    return list(csv.reader(io.StringIO(text)))


CONTAINERS = {
    "csv": str,
    "json": lambda text: json_lines(csv.DictReader(io.StringIO(text))),
    "xlsx": lambda text: workbook_of({"Sheet": rows_in(text)}),
    "parquet": lambda text: parquet_of(pa.Table.from_pylist([*csv.DictReader(io.StringIO(text))])),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("layout", TABLES)
def test_each_table_gives_its_payments_in_any_container(read, layout, container):
    text, expected = TABLES[layout]
    assert_reads_as(read(CONTAINERS[container](text), strict=True), expected)


@pytest.mark.parametrize("layout", TEXTS)
def test_each_text_gives_its_payments(read, layout):
    text, expected = TEXTS[layout]
    assert_reads_as(read(text, strict=True), expected)


@pytest.mark.parametrize("layout", DOCUMENTS)
def test_each_document_gives_its_payments(read, layout):
    document, expected = DOCUMENTS[layout]
    assert_reads_as(read(json.dumps(document, indent=1), strict=True), expected)


@pytest.mark.parametrize("layout", DOCUMENTS)
def test_each_document_gives_the_same_amounts_as_a_message(layout):
    document, expected = DOCUMENTS[layout]
    decoder = MessageDecoder(InputSettings(strict=True), lambda _: None)
    batch, _ = decoder.decode([json.dumps(document).encode()], str)
    assert sorted(payments(batch).values()) == sorted(expected.values())


def test_nested_parquet_is_read_as_its_json_would_be(read):
    document, expected = DOCUMENTS["TronGrid TRC-20"]
    assert_reads_as(read(parquet_of(pa.Table.from_pylist(document["data"]))), expected)


@pytest.mark.parametrize(
    ("text", "step"),
    [
        ("step,type,amount,nameOrig,oldbalanceOrg,nameDest,isFraud\n3,PAYMENT,2.5,x,9,y,0\n", 3600),
        (
            "TXN_ID,ACCOUNT_ID,COUNTER_PARTY_ACCOUNT_NUM,tx_count,TXN_AMOUNT_ORIG,start,end\n"
            "1,x,y,1,2.5,3,3\n",
            86_400,
        ),
    ],
)
def test_a_simulators_steps_have_their_length(read, text, step):
    result = read(text, strict=True)
    assert (result.rows, result.times) == ([("x", "y", 2.5)], [3 * step])
