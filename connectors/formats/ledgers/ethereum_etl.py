"""ethereum-etl's transactions and token transfers, from JSON or from a table's rows."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

from connectors.formats.bitcoin.records import block_key
from connectors.formats.context import InputContext
from connectors.formats.edge_events import Edge
from connectors.formats.ledgers.profile import Profile
from connectors.formats.problems import RecordError, quoted
from connectors.formats.times import parse_time

ETHER = "eth"
_FIELDS = (
    *("from_address", "to_address", "value", "hash", "nonce", "receipt_status"),
    *("receipt_contract_address", "token_address", "transaction_hash", "log_index"),
    *("block_number", "block_hash", "block_timestamp"),
)
_WEI_PER_ETHER = 10**18
_MOST_UNITS = 2**256
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[,.\s']\d{3})+")


def matches(fields: Collection[str]) -> bool:
    transfer = "from_address" in fields and "value" in fields
    return transfer and (
        "token_address" in fields
        or ("hash" in fields and ("block_number" in fields or "nonce" in fields))
    )


def token_of(record: Mapping[str, Any]) -> str:
    return str(record.get("token_address") or ETHER).strip().lower()


def edges(record: Mapping[str, Any], context: InputContext) -> list[Edge]:
    token = token_of(record)
    context.note(
        f"ethereum-etl {'token transfers' if 'token_address' in record else 'transactions'}"
    )
    if context.settings.token and token != context.plain_token:
        return []
    source, target = _text(record, "from_address"), _text(record, "to_address")
    units = _whole_number(record, "value")
    if token == ETHER:
        id, weight = _text(record, "hash"), units / _WEI_PER_ETHER
        if _text(record, "receipt_status") == "0":
            context.note("a transaction that failed moved no ether, and has weight 0")
            weight = 0.0
        if not target:  # a new contract; one that is given nothing makes no edge
            target = _text(record, "receipt_contract_address") or f"contract:{id}"
            target = target if weight else source
    else:
        id, weight = _text(record, "transaction_hash"), float(units)
        id += f":{_text(record, 'log_index')}" if id and _text(record, "log_index") else ""
        if token != context.plain_token:
            context.note(
                "each token has its own nodes, named ADDRESS@TOKEN, as amounts of different tokens "
                "cannot be added; read one token alone with --set input.token=ADDRESS"
            )
            source, target = (end and f"{end}@{token}" for end in (source, target))
    time = _text(record, "block_timestamp")
    in_block = bool(_text(record, "block_number"))
    return [
        Edge(
            source,
            target,
            weight,
            parse_time(time) if time else math.nan,
            id,
            height=min(_whole_number(record, "block_number"), 2**62) if in_block else -1,
            block=block_key(_text(record, "block_hash")),
            unit="ETH" if token == ETHER else "",
        )
    ]


def _text(record: Mapping[str, Any], name: str) -> str:
    value = record.get(name)
    if isinstance(value, dict | list):
        raise RecordError(f"{name} must be text or a number")
    text = "" if value is None else str(value).strip()
    return text if name == "block_timestamp" else text.lower()


def _whole_number(record: Mapping[str, Any], name: str) -> int:
    """Spreadsheets and warehouses turn large values into 7.4E+18."""
    text = _text(record, name)
    if text.isdecimal() and len(text) < 77:
        return int(text)
    if _GROUPED.fullmatch(text):
        text = re.sub(r"\D", "", text)
    try:
        number = int(text, 16) if text.startswith("0x") else Decimal(text.replace(",", ".", 1))
        if 0 <= number < _MOST_UNITS and number == int(number) and ("e" in text or "," not in text):
            return int(number)
    except (InvalidOperation, ValueError):
        pass
    raise RecordError(f"{name} {quoted(text)} is not a whole number of the smallest unit")


PROFILE = Profile("ethereum-etl", _FIELDS, matches, edges)
