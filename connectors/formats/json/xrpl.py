"""The XRP Ledger's transactions, as its servers give them, to rows that the profile `xrpl` reads.

Where a transaction and its metadata stand depends on the method and on the version of the API. Only
the metadata says whether money moved, how much, and for a check or an escrow between whom.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

from connectors.formats.problems import RecordError
from connectors.formats.times import parse_time

Fields = Mapping[str, Any]

_HOLDERS = ("tx", "tx_json", "transaction")  # of a transaction, beside its metadata
_TELLING = frozenset((*_HOLDERS, "TransactionType", "ledger", "close_time"))
_YEAR_2000 = 946_684_800  # from which the ledger counts its seconds
_PARTIAL_PAYMENT = 0x20000  # a flag
# The transactions that pay out of an entry of the ledger, and the type of that entry.
_PAID_FROM = {"checkcash": "Check", "escrowfinish": "Escrow", "paymentchannelclaim": "PayChannel"}


def entries_in(record: Fields) -> list[Fields]:
    """The record if it is one of this ledger's transactions, or those of a whole ledger in it."""
    if _TELLING.isdisjoint(record):
        return []
    if _transaction_of(record):
        return [record]
    ledger = _object(record, "ledger") or record
    listed = ledger.get("transactions")
    if "close_time" not in ledger or not isinstance(listed, list):
        return []
    entries: list[Fields] = [
        {"date": ledger["close_time"], **it} for it in listed if isinstance(it, dict)
    ]
    return entries if any(map(_transaction_of, entries)) else []


def row_of(entry: Fields, warn: Callable[[str], None]) -> Fields:
    """What one of `entries_in` paid. Raises `RecordError` if it does not tell."""
    if not (own := _transaction_of(entry)):
        raise RecordError("a transaction of the ledger lacks its TransactionType, Account or Fee")
    transaction = {**entry, **own}
    meta = _object(entry, "meta") or _object(entry, "metaData")
    result = "pending" if entry.get("validated") is False else meta.get("TransactionResult", "")
    if not result:
        warn("a transaction without its metadata is taken to have succeeded; export it with that")
    paid = _payment(transaction, meta) if _word(result) in ("", "tessuccess") else None
    kind = "Payment" if paid else transaction["TransactionType"]
    payer, payee, amount = paid or (transaction["Account"], transaction["Account"], "0")
    value, currency, issuer = _parts(amount)
    date = transaction.get("date") or entry.get("close_time_iso")
    return {
        "TransactionType": kind,
        "Account": payer,
        "Destination": payee,
        "Fee": "",
        "hash": transaction.get("hash"),
        "date": parse_time(date) - _YEAR_2000 if isinstance(date, str) and "-" in date else date,
        "Amount.value": value,
        "Amount.currency": currency,
        "Amount.issuer": issuer,
        "TransactionResult": result,
    }


def _word(value: Any) -> str:
    return str(value).strip().lower()


def _object(record: Fields, name: str) -> Fields:
    inner = record.get(name)
    return inner if isinstance(inner, dict) else {}


def _transaction_of(entry: Fields) -> Fields:
    for found in (entry, *(_object(entry, name) for name in _HOLDERS)):
        if isinstance(found.get("TransactionType"), str) and {"Account", "Fee"} <= found.keys():
            # A table's row that was written as JSON has its metadata in flat fields.
            is_row = any("." in name or name == "TransactionResult" for name in found)
            return {} if is_row else found
    return {}


def _payment(transaction: Fields, meta: Fields) -> tuple[Any, Any, Any] | None:
    """The payer, payee and amount of a transaction that succeeded; None if it is no payment."""
    kind = _word(transaction["TransactionType"])
    amounts = (meta.get("delivered_amount"), meta.get("DeliveredAmount"))
    delivered = next((each for each in amounts if each not in (None, "unavailable")), None)
    if kind in ("payment", "accountdelete"):
        flags = transaction.get("Flags")
        if delivered is None and isinstance(flags, int) and flags & _PARTIAL_PAYMENT:
            raise RecordError("it is a partial payment, and does not say what it delivered")
        asked = transaction.get("Amount", transaction.get("DeliverMax"))
        amount = asked if delivered is None else delivered
        return transaction["Account"], transaction.get("Destination"), amount
    if kind not in _PAID_FROM:
        return None
    change = _change_of(_PAID_FROM[kind], meta)
    final, previous = _object(change, "FinalFields"), _object(change, "PreviousFields")
    if kind == "paymentchannelclaim":  # a channel's balance is all that it has paid so far
        balances = [str(fields.get("Balance")) for fields in (final, previous)]
        if not all(re.fullmatch("[0-9]{1,20}", balance) for balance in balances):
            return None
        delivered = int(balances[0]) - int(balances[1])
    amount = delivered or transaction.get("Amount") or final.get("Amount")
    return final.get("Account"), final.get("Destination"), amount


def _change_of(entry_type: str, meta: Fields) -> Fields:
    """What the transaction did to the ledger's entry of this type."""
    nodes = meta.get("AffectedNodes")
    for node in nodes if isinstance(nodes, list) else ():
        for name in ("DeletedNode", "ModifiedNode") if isinstance(node, dict) else ():
            if _object(node, name).get("LedgerEntryType") == entry_type:
                return _object(node, name)
    raise RecordError(f"its metadata lacks the {entry_type} that says who paid whom")


def _parts(amount: Any) -> tuple[Any, str, Any]:
    """An amount's value, currency and issuer. XRP is a count of drops, and has neither of those."""
    if not isinstance(amount, dict):
        return amount, "", ""
    if "mpt_issuance_id" in amount:
        return amount.get("value"), "MPT", amount["mpt_issuance_id"]
    currency = str(amount.get("currency", ""))
    if re.fullmatch("[0-9A-Fa-f]{40}", currency):  # how a name of over three letters is written
        name = bytes.fromhex(currency).rstrip(b"\0")
        currency = name.decode() if name.isalnum() and len(name) > 3 else currency
    return amount.get("value"), currency, amount.get("issuer", "")
