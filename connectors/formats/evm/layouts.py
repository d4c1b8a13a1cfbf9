"""Telling a node's answers from other records, also as ethereum-etl and cryo write them."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any

import msgspec

from connectors.formats.evm import answers
from connectors.formats.evm.facts import Facts
from connectors.formats.problems import RecordError
from connectors.formats.times import parse_time

Record = Mapping[str, Any]
Reader = Callable[[Record], list[Facts]]

_OUTERMOST_CALLS = ("CALL", "CREATE", "CREATE2")
_TRANSACTION = {"from", "value", "hash", "nonce", "blockNumber"}
# A transaction with one of these is an explorer's, which says more than a node does.
_ADDED_BY_EXPLORERS = {"status", "isError", "timeStamp", "timestamp", "tokenSymbol", "receipt"}
_FLAT_VALUES = ("actionValueString", "actionValue", "actionValueBinary")
_ACTION = ("from", "to", "callType", "address", "refundAddress", "balance")


def reader_of(record: Record) -> Reader | None:
    """The function that gives the record's facts; None if it is not a node's."""
    if "topics" in record and "address" in record and "data" in record:
        return _log
    if "action" in record and "traceAddress" in record:
        return _TRACE
    if "logs" in record and "transactionHash" in record:
        return _RECEIPT
    if "transactions" in record and "hash" in record and "timestamp" in record:
        listed = record["transactions"]
        first = listed[0] if isinstance(listed, list) and listed else None
        if isinstance(first, dict):
            return _BLOCK if _is_transaction(first) else None
        return _BLOCK if "parentHash" in record else None
    if "nonce" in record and _is_transaction(record):
        return _LONE_TRANSACTION
    if "gas" in record and _is_frame(record):
        return _FRAME
    if "result" in record and _is_frame(record["result"]):
        return _CALL_TREE
    if "txHash" in record and record.keys() == {"txHash", "error"}:
        return _CALL_TREE
    return _flat_trace if is_flat_trace(record) else None


def is_flat_trace(names: Collection[str]) -> bool:
    """Whether these are the columns of cryo's `traces`, or of a node's traces made into a table."""
    is_cryos = "action_from" in names and "trace_address" in names
    return is_cryos or ("action.from" in names and "traceAddress" in names)


def _is_transaction(record: Record) -> bool:
    return record.keys() >= _TRANSACTION and _ADDED_BY_EXPLORERS.isdisjoint(record)


def _is_frame(value: Any) -> bool:
    is_call = isinstance(value, dict) and value.get("type") in _OUTERMOST_CALLS
    return is_call and "from" in value and "gas" in value and "hash" not in value


def _reader(answer: Any) -> Reader:
    return lambda record: msgspec.convert(record, answer).facts()


_BLOCK, _LONE_TRANSACTION = _reader(answers.Block), _reader(answers.Transaction)
_RECEIPT, _LOG = _reader(answers.Receipt), _reader(answers.Log)
_TRACE, _FRAME, _CALL_TREE = map(_reader, (answers.Trace, answers.Frame, answers.CallTree))


def _log(record: Record) -> list[Facts]:
    fields = _as_a_node_writes(record)
    if isinstance(topics := fields["topics"], str):
        fields["topics"] = re.findall("0x[0-9a-fA-F]+", topics)
    return _LOG(fields)


def _flat_trace(record: Record) -> list[Facts]:
    fields = _as_a_node_writes(record)
    value = next((name for name in _FLAT_VALUES if name in fields), None)
    if value is None:
        raise RecordError("it has no exact action_value; export it with --u256-types string")
    action = {name: fields.get(f"action{name[0].upper()}{name[1:]}") for name in _ACTION}
    path = re.findall("[0-9]{1,9}", str(fields["traceAddress"]))
    fields |= {
        "action": {**action, "value": fields[value]},
        "type": fields.get("actionType") or fields.get("type") or "call",
        "result": {"address": fields.get("resultAddress")},
        "traceAddress": [*map(int, path)],
    }
    return _TRACE(fields)


def _as_a_node_writes(record: Record) -> dict[str, Any]:
    """With names such as `blockNumber` for `block_number`, and the time in epoch seconds."""
    fields = {}
    for name, value in record.items():
        fields[_camel_case(name)] = _cell(value)
    times = (fields.get(name) for name in ("blockTimestamp", "timeStamp", "timestamp"))
    if time := next(filter(None, times), None):
        is_hex = str(time).startswith("0x")
        fields["blockTimestamp"] = time if is_hex else parse_time(str(time), "auto")
    return fields


@lru_cache(maxsize=256)
def _camel_case(name: str) -> str:
    return re.sub("[._](.)", lambda found: found[1].upper(), name)


def _cell(value: Any) -> Any:
    if isinstance(value, bytes):
        return f"0x{value.hex()}"
    return None if value == "" else value
