"""Debezium's change events. An update takes back the old row's transfer and adds the new one's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import msgspec

from connectors.formats.context import InputContext
from connectors.formats.json.transfers import JsonTransfers, Row
from connectors.formats.ledgers.plan import OUTER
from connectors.formats.problems import RecordError

_ADD, _RETRACT = {f"{OUTER}op": "add"}, {f"{OUTER}op": "retract"}
_WHOLE_ROWS = "have the database log whole rows, as with REPLICA IDENTITY FULL"


def is_change(record: Mapping[str, Any]) -> bool:
    """Whether it is an envelope, or a row that the ExtractNewRecordState transform has marked."""
    enveloped = record.get("op") in ("c", "r", "u", "d") and (
        "after" in record or "before" in record
    )
    return enveloped or "__deleted" in record or "__op" in record


def rows_of(
    record: Mapping[str, Any], transfers: JsonTransfers, context: InputContext
) -> list[Row]:
    """The rows that the change amounts to; none if the table holds no transfers."""
    before: Any
    after: Any
    if "__deleted" in record or "__op" in record:
        op = "d" if str(record.get("__deleted")).lower() == "true" else record.get("__op", "c")
        row = {name: value for name, value in record.items() if not name.startswith("__")}
        before, after = (row, None) if op == "d" else (None, row)
    else:
        op, before, after = record["op"], _row(record.get("before")), _row(record.get("after"))
    added = transfers.rows_of(after, _ADD) if after and op != "d" else []
    if op not in ("u", "d") or (op == "u" and not added):
        return added
    taken_back = transfers.rows_of(before, _RETRACT) if before else []
    if taken_back and all(_has_ends(row) for row in taken_back):
        return [*taken_back, *added]
    if op == "d" or not all({"id", "transaction"} & set(row.shape.plan.roles) for row in added):
        raise RecordError(f"the change does not say what the row held before; {_WHOLE_ROWS}")
    context.warn(
        "an update does not say what its row held before, so the old transfer is taken back only "
        f"if its payer and payee are the same; {_WHOLE_ROWS}"
    )
    return [*transfers.rows_of(after, _RETRACT), *added]


def _row(value: Any) -> Any:
    value = msgspec.json.decode(value) if isinstance(value, str) else value
    return value if isinstance(value, dict) else None


def _has_ends(row: Row) -> bool:
    names = (row.shape.plan.column(end) for end in ("source", "target"))
    return all(row.fields.get(name) not in (None, "") for name in names)
