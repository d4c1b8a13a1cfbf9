"""Debezium's changes to a table, in their envelope or unwrapped.

A row's key is the id of its transfer, so a new version replaces the old one, and a delete takes it
back, without either saying what the row held before.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec

from connectors.formats import connect, limits
from connectors.formats.context import InputContext
from connectors.formats.json.edge_events import EdgeEvent, Erasure, Upsert
from connectors.formats.json.transfers import Fields, JsonTransfers, Row
from connectors.formats.ledgers.plan import OUTER, Plan
from connectors.formats.problems import RecordError, quoted
from connectors.formats.roles import usual_roles

_ADD, _RETRACT = {f"{OUTER}op": "add"}, {f"{OUTER}op": "retract"}
_MARKS = {"__deleted", "__op", "__table", "__lsn", "__source_ts_ms"}  # that unwrapping can add
_SCHEMA_NAME = re.compile(r"([^.]+\..+)\.(?:Key|Value)")  # the topic's prefix, and the table
_WHOLE_KEY = ""  # stands for the column of a message's key that is one bare value
_NAME_THE_KEY = "name the columns of its primary key, as in --set input.row_key=payment_no"


class Message(NamedTuple):
    """What is known of a record from outside it."""

    key: bytes | None = None
    partition: str = ""  # such as "payments[2]"
    schema: str | None = None  # the name of its Connect schema, if it came with one


class SavedTables(msgspec.Struct):
    """What the changes so far have told of their tables."""

    first: str | None = None  # its rows' ids are their keys alone; others' are KEY@TABLE
    # A tombstone names no table. So for each partition: its last row's, and the key's columns.
    last: dict[str, tuple[str, list[str]]] = {}
    # Whether the window may hold rows as earlier releases added them, not under their keys.
    has_unkeyed_rows: bool = False


class _Change(NamedTuple):
    op: str  # "c" creates, "r" is from a snapshot, "u" updates, "d" deletes; "" is not known
    before: dict[str, Any]
    after: dict[str, Any]
    table: str


class Changes:
    """Reads the changes of any number of tables."""

    def __init__(self, context: InputContext, transfers: JsonTransfers) -> None:
        self.tables = SavedTables()
        self._context, self._transfers = context, transfers
        self._given_key = [*filter(None, map(str.strip, context.settings.row_key.split(",")))]

    def items_of(self, record: Fields, message: Message) -> list[Row | EdgeEvent] | None:
        """What the record does to the transfers; None if it is no change to a table of them."""
        may_be_one = message.key or message.schema or self._given_key or "op" in record
        if not may_be_one and _MARKS.isdisjoint(record):
            return None
        key, is_debeziums = _parsed_key(message.key)
        if is_envelope(record):
            change = _enveloped(record)
        elif is_debeziums or self._is_unwrapped(record, key, message):
            change = _unwrapped(record, message)
        else:
            return None
        if change.op == "m":
            self._context.note("logical decoding messages (op m) hold no rows, and are passed over")
            return []
        if change.op == "t":
            raise RecordError(
                f"the table {quoted(change.table)} was truncated (op t); its transfers stay until "
                "they leave the window, so start with an empty state folder to be rid of them"
            )
        if message.schema is None:
            rows = change.before, change.after
            before, after = (connect.without_schema(row, self._context.note) for row in rows)
            change = change._replace(before=before, after=after)
        return self._items(change, key, message.partition)

    def tombstone(self, message: Message) -> list[EdgeEvent]:
        """What a message without a value does: it deletes the row that its key names."""
        key, _ = _parsed_key(message.key)
        table, columns = self.tables.last.get(message.partition, ("", []))
        if columns and all(column in key for column in columns):
            return [Erasure(id=self._id(table, {column: key[column] for column in columns}))]
        if key and _WHOLE_KEY not in key:
            self._context.note(
                "a tombstone is passed over, as no row has come under such a key; if the topic "
                f"is a table, {_NAME_THE_KEY}"
            )
        return []

    def _is_unwrapped(self, record: Fields, key: Fields, message: Message) -> bool:
        if not _MARKS.isdisjoint(record) or _SCHEMA_NAME.fullmatch(message.schema or ""):
            return True
        if self._given_key and all(map(record.__contains__, self._given_key)):
            return True
        # With neither a schema nor a mark, the one sign is a key such as {"id": 7}.
        is_copied = key and all(str(record.get(name)) == str(key[name]) for name in key)
        return bool(is_copied) and [*key] == _id_columns(self._plan(record))

    def _items(self, change: _Change, key: Fields, partition: str) -> list[Row | EdgeEvent] | None:
        if "asset_units" in change.after:  # from `produce`
            return [msgspec.convert(change.after, Upsert)]
        is_delete = change.op == "d"
        row = change.before if is_delete else change.after
        added = [] if is_delete else self._transfers.rows_of(row, {})
        if not (added or is_delete):
            return None
        row_key = self._key_of(row, key)
        if not row_key or len(added) > 1:  # a document may list several transfers
            return self._without_key(change)
        tables, id = self.tables, "".join(map(str, row_key.values()))
        if added and tables.first is None:
            tables.first = change.table
        if partition:
            columns = [_WHOLE_KEY] if str(key.get(_WHOLE_KEY)) == id else [*row_key]
            tables.last[partition] = change.table, columns
        id = self._id(change.table, row_key)
        items: list[Row | EdgeEvent] = []
        if tables.has_unkeyed_rows and change.op != "c":
            retractions = self._retractions(change.before) or self._retractions(row)
            items += [each for each in retractions if _has_id(each)]
        if is_delete:
            return [*items, Erasure(id=id)]
        if all(change.before.get(column) not in (None, "") for column in row_key):
            former = self._id(change.table, {column: change.before[column] for column in row_key})
            items += [Erasure(id=former)] if former != id else []
        return [*items, added[0]._replace(key=id)]

    def _key_of(self, row: Fields, key: Fields) -> Fields:
        """The row's key by column: as the user names it, else the message's, else its id."""
        plan = self._plan(row)
        columns = _id_columns(plan)
        if self._given_key and all(name in row or name in key for name in self._given_key):
            columns = self._given_key
        elif key and _WHOLE_KEY not in key and not _only_partitions(key, plan):
            return key
        found = {column: row.get(column, key.get(column)) for column in columns}
        return {} if any(value in (None, "") for value in found.values()) else found

    def _id(self, table: str, key: Fields) -> str:
        values = [str(value).strip() for value in key.values()]
        if len(values) > 1 and usual_roles(tuple(key)) != {"transaction": 0, "index": 1}:
            values = ["/".join(value.replace("%", "%25").replace("/", "%2F") for value in values)]
        id = ":".join(values)  # a transaction and an index read as they do in other ledgers
        id = id if self.tables.first in (None, table) else f"{id}@{table}"
        if len(id.encode()) > limits.NAME_BYTES:
            raise RecordError(f"the row's key is longer than {limits.NAME_BYTES} bytes")
        return id

    def _plan(self, row: Fields) -> Plan:
        plan = self._transfers.plan(row)
        return plan if plan.roles else Plan(usual_roles(tuple(row)), tuple(row))

    def _without_key(self, change: _Change) -> list[Row | EdgeEvent]:
        """Without a key, the old transfer can be found only by what its row held."""
        table = f"the table {quoted(change.table)}" if change.table else "the table"
        unknown = f"the key of {table} is not known"
        added = self._transfers.rows_of(change.after, _ADD)
        taken_back = self._retractions(change.before)
        if change.op in ("u", "d") and not taken_back:
            if not added or not all(map(_has_id, added)):
                raise RecordError(
                    f"{unknown}, and the change does not say what the row held before; "
                    f"{_NAME_THE_KEY}, or set REPLICA IDENTITY FULL"
                )
            taken_back = self._retractions(change.after)
        may_be_wrong = change.op != "c" and not change.before
        say = self._context.warn if may_be_wrong else self._context.note
        say(f"{unknown}, so a row that comes again may count twice; {_NAME_THE_KEY}")
        return [*taken_back, *added]

    def _retractions(self, row: Fields) -> list[Row]:
        """Nothing for a row of which only the key is real, the rest being empty or zero."""
        rows = self._transfers.rows_of(row, _RETRACT) if row else []
        ends = [each.ends() for each in rows]
        is_filler = any({"", "none"} & set(pair) or pair == ["0", "0"] for pair in ends)
        return [] if is_filler else rows


def is_envelope(record: Fields) -> bool:
    """Whether the record is a change as Debezium writes it when nothing unwraps it."""
    if record.get("op") in ("t", "m") and type(record.get("source")) is dict:
        return True
    is_change = record.get("op") in ("c", "r", "u", "d", "t", "m")
    return is_change and not record.keys().isdisjoint(("before", "after", "message"))


def _enveloped(record: Fields) -> _Change:
    source = record["source"] if type(record.get("source")) is dict else {}
    # As Debezium names the table's topic.
    has_database = not source.get("schema") or source.get("connector") == "sqlserver"
    parts = ("name", "db" * has_database, "schema", "table", "collection")
    table = ".".join(str(source[part]) for part in parts if source.get(part))
    return _Change(record["op"], _row(record.get("before")), _row(record.get("after")), table)


def _row(value: Any) -> dict[str, Any]:
    value = msgspec.json.decode(value) if isinstance(value, str) else value  # as from MongoDB
    return value if isinstance(value, dict) else {}


def _unwrapped(record: Fields, message: Message) -> _Change:
    named = _SCHEMA_NAME.fullmatch(message.schema or "")
    table = named[1] if named else str(record.get("__table") or "")
    topic = message.partition.rpartition("[")[0]
    table = topic if topic.endswith(table) else table
    op = "d" if str(record.get("__deleted")).lower() == "true" else str(record.get("__op") or "")
    row = {name: value for name, value in record.items() if not name.startswith("__")}
    return _Change(op, row, {}, table) if op == "d" else _Change(op, {}, row, table)


def _parsed_key(key: bytes | None) -> tuple[Mapping[str, Any], bool]:
    """A message's key by column, and whether its schema has the name that Debezium gives."""
    if not key:
        return {}, False
    try:
        value, name = msgspec.json.decode(key), ""
        if type(value) is dict and value.keys() == {"schema", "payload"}:
            schema = value["schema"] if type(value["schema"]) is dict else {}
            value, name = connect.by_schema(value["payload"], schema), str(schema.get("name"))
    except (ValueError, RecursionError):
        value, name = key.decode(errors="replace"), ""
        if struct := re.fullmatch(r"Struct\{(\w+=.*)\}", value):  # from Connect's StringConverter
            return dict(pair.split("=", 1) for pair in re.split(r",(?=\w+=)", struct[1])), False
    if type(value) is not dict:
        return {} if value is None else {_WHOLE_KEY: value}, False
    return value, bool(_SCHEMA_NAME.fullmatch(name))


def _id_columns(plan: Plan) -> list[str]:
    """A transaction's hash is no key by itself, as it may cover several rows."""
    roles = ["id"] if "id" in plan.roles else ["transaction", "index"]
    return [*map(plan.column, roles)] if all(role in plan.roles for role in roles) else []


def _only_partitions(key: Fields, plan: Plan) -> bool:
    """Whether messages are keyed by a party, to keep its payments in order, and not by the row."""
    names_a_party = not key.keys().isdisjoint(map(plan.column, ("source", "target")))
    return names_a_party and (len(key) == 1 or not key.keys() >= {*_id_columns(plan)})


def _has_id(row: Row) -> bool:
    return not row.shape.plan.roles.keys().isdisjoint(("id", "transaction"))
