"""The XRP Ledger's answers, in the layouts of its documents, with invented payments."""

import json

import pytest

from tests.support.ledgers import NOON, payments

DATE, PARTIAL = NOON - 946_684_800, 131_072
ASKS_TOO_MUCH = {"TransactionType": "Payment", "Account": "rA", "Destination": "rB", "Fee": "12"}
ASKS_TOO_MUCH |= {"Flags": PARTIAL}
V1, V2 = ASKS_TOO_MUCH | {"Amount": "9" * 12}, ASKS_TOO_MUCH | {"DeliverMax": "9" * 12}
PLACE = {"hash": "1A", "date": DATE}

# Each makes an answer of one transaction's metadata.
ANSWERS = {
    "account_tx 1": lambda meta: {"transactions": [{"tx": V1 | PLACE, "meta": meta}]},
    "account_tx 2": lambda meta: {
        "transactions": [{"tx_json": V2 | {"date": DATE}, "hash": "1A", "meta": meta}]
    },
    "tx 1": lambda meta: V1 | PLACE | {"meta": meta, "status": "success"},
    "tx 2": lambda meta: {
        "tx_json": V2, "hash": "1A", "meta": meta, "close_time_iso": "2024-06-01T12:00:00Z"
    },
    "ledger 1": lambda meta: {
        "ledger": {"close_time": DATE, "transactions": [V1 | {"hash": "1A", "metaData": meta}]}
    },
    "ledger 2": lambda meta: {
        "ledger": {"close_time": DATE, "transactions": [{"tx_json": V2, "meta": meta}]}
    },
    "subscribe": lambda meta: {"type": "transaction", "transaction": V1 | PLACE, "meta": meta},
    "an explorer": lambda meta: V1 | {"date": "2024-06-01T12:00:00.000Z", "meta": meta},
}  # fmt: skip


def entry(kind, meta=(), **fields):
    transaction = {"TransactionType": kind, "Account": "rA", "Fee": "12", **PLACE, **fields}
    return json.dumps(
        {"tx": transaction, "meta": {"TransactionResult": "tesSUCCESS", **dict(meta)}}
    )


def changed(node, kind, previous=(), **final):
    fields = {"FinalFields": {"Account": "rB", "Destination": "rC", **final}}
    inner = {"LedgerEntryType": kind, **fields, "PreviousFields": dict(previous)}
    return {"AffectedNodes": [{"ModifiedNode": {"LedgerEntryType": "AccountRoot"}}, {node: inner}]}


@pytest.mark.parametrize("method", ANSWERS)
def test_a_payment_counts_by_what_it_delivered_and_a_failed_one_not_at_all(read, method):
    def answer(**meta):
        return read(json.dumps({"result": ANSWERS[method](meta)}), strict=True)

    result = answer(TransactionResult="tesSUCCESS", delivered_amount="5000000")
    assert (payments(result.batch), result.times) == ({("rA", "rB", "XRP"): 5}, [NOON])
    assert payments(answer(TransactionResult="tecUNFUNDED_PAYMENT").batch) == {}


SOLO = {"currency": b"SOLO".hex().upper().ljust(40, "0"), "issuer": "rI", "value": "2.5e1"}
KINDS = [
    (entry("AccountDelete", {"delivered_amount": "498000000"}, Destination="rB"), "rA rB XRP", 498),
    (entry("Payment", {"delivered_amount": SOLO}, Destination="rB"), "rA rB SOLO", 25),
    (
        entry("Payment", {"delivered_amount": "unavailable"}, Destination="rB", Amount="1000000"),
        "rA rB XRP",
        1,
    ),
    (entry(" payment", Destination="rB", Amount="2000000"), "rA rB XRP", 2),
    (entry("CheckCash", changed("DeletedNode", "Check"), Amount="3000000"), "rB rC XRP", 3),
    (entry("EscrowFinish", changed("DeletedNode", "Escrow", Amount="4000000")), "rB rC XRP", 4),
    (
        entry(
            "PaymentChannelClaim",
            changed("ModifiedNode", "PayChannel", {"Balance": "1000000"}, Balance="7000000"),
            Amount="9000000",
        ),
        "rB rC XRP",
        6,
    ),
]


@pytest.mark.parametrize(("text", "ends", "amount"), KINDS)
def test_each_kind_of_transaction_that_pays_is_read(read, text, ends, amount):
    no_payment = entry("EscrowCreate", Destination="rD", Amount="8000000")
    result = read(f"{text}\n{no_payment}\n", strict=True)
    assert payments(result.batch) == {tuple(ends.split()): amount}


def test_a_ledgers_transaction_that_cannot_be_read_is_rejected(read):
    ledger = {"close_time": DATE, "transactions": [{"Account": "rA"}, V1 | {"Flags": 0}]}
    result = read(json.dumps({"ledger": ledger}))
    assert len(result.rows) == 1 and "TransactionType" in result.rejects[0][1]


def test_what_the_metadata_does_not_settle_is_not_guessed_in_silence(read):
    result = read(json.dumps([V1 | PLACE, V1 | PLACE | {"Flags": 0, "Amount": "2000000"}]))
    assert result.rows == [("rA", "rB", 2)] and "without its metadata" in result.notes
    assert "partial payment" in result.rejects[0][1]
