"""JSON records of any format to a batch. Files and Kafka messages both come through here."""

from __future__ import annotations

import re
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, repeat
from typing import Any

import msgspec
import numpy as np

from connectors.arrays import Array
from connectors.events import EventBatch
from connectors.formats import connect, limits
from connectors.formats.bitcoin.reader import COINS, LAYOUTS, batch_of, coin_of
from connectors.formats.bitcoin.records import Header, Layout, Transaction, first_in
from connectors.formats.context import InputContext
from connectors.formats.evm.facts import Facts
from connectors.formats.evm.layouts import reader_of
from connectors.formats.evm.moves import Moved
from connectors.formats.evm.reader import EvmReader
from connectors.formats.json import xrpl
from connectors.formats.json.changes import Changes, Message, is_envelope
from connectors.formats.json.edge_events import Attributed, EdgeEvent, events_batch, node_attributes
from connectors.formats.json.transfers import Fields, JsonTransfers, Row, hoisted, inherited_from
from connectors.formats.naming import Asset
from connectors.formats.problems import Problems, RecordError, quoted
from connectors.formats.text import decode_text

Item = EdgeEvent | Row | Transaction | Facts | Moved
Json = bytes | memoryview

OVERSIZED = f"the record is larger than {limits.RECORD_BYTES >> 20} MB"
CHAIN_FORMATS = frozenset(shape.format for shape in LAYOUTS) | {"ethereum-etl"}

# Fields under which Connect, JSON-RPC, explorers and graph libraries put the records themselves.
_WRAPPERS = (
    *("payload", "after", "result", "x", "blocks", "txs", "transactions", "edges", "links"),
    *("transfers", "events", "records", "rows", "items", "results", "elements", "graph", "data"),
)
_OTHER_ETL_ITEMS = ("block", "log", "contract", "token", "receipt")
_HASH = re.compile("0x[0-9a-f]{64}")
_NO_MESSAGE = Message()
_MOVED = b'{"evm_transaction"'  # how the messages of an Ethereum follower start
_decode_moved = msgspec.json.Decoder(Moved).decode
# Items by the reader of their batch. All others are 0, and are transfers.
_FAMILIES: dict[Any, Any] = {Transaction: 1, Header: 1, Moved: 2}
_decode_plain_edge = msgspec.json.Decoder(EdgeEvent).decode


_UNREADABLE = (msgspec.MsgspecError, RecordError, RecursionError, UnicodeError)


class JsonRecords:
    """What a record means depends on that record alone; the last shape seen is only tried first."""

    def __init__(self, context: InputContext) -> None:
        self._context = context
        self._transfers = JsonTransfers(context)
        self.evm = EvmReader(context)
        self.changes = Changes(context, self._transfers)
        wanted = context.settings.format
        self._only = wanted if wanted in CHAIN_FORMATS else ""
        self._reads_ledgers = self._only in ("", "ethereum-etl")
        self._reads_xrpl = not (self._only or context.columns)
        self._shapes = [shape for shape in LAYOUTS if self._only in ("", shape.format)]
        self._decoders = {
            shape: msgspec.json.Decoder(shape.type, strict=False).decode for shape in self._shapes
        }
        self._likely: Layout | None = None
        self._coin = ""
        has_options = context.columns or context.settings.profiles or context.settings.row_key
        self._plain_edges = not (self._only or has_options)

    def decode(
        self,
        records: Sequence[Any],
        problems: Problems,
        unframe: Callable[[bytes], bytes] | None = None,
        messages: Callable[[int], Message] = lambda _: _NO_MESSAGE,
    ) -> tuple[EventBatch, Array]:
        """The batch, and the index in `records` of each of its records.

        `messages` tells, by a record's index, of the Kafka message whose value it is.
        """
        is_plain = self._plain_edges and self._likely is None and records
        if is_plain and (edges := self._edge_events(records, problems)):
            self._context.note("edge events in JSON")
            return edges
        if unframe:
            records = [record and unframe(record) for record in records]
        read = partial(self._of_json, records, messages)
        return self._batch(*_items_in(range(len(records)), read, problems), problems)

    def convert(self, rows: Sequence[Any], problems: Problems) -> tuple[EventBatch, Array]:
        """The same for records that are already Python objects, as the rows of a table are."""
        found = _items_in(
            range(len(rows)), lambda at: self._of_record(rows[at], _NO_MESSAGE), problems
        )
        return self._batch(*found, problems)

    def _edge_events(
        self, records: Sequence[Any], problems: Problems
    ) -> tuple[EventBatch, Array] | None:
        """None unless every record is a plain edge event."""
        try:
            edges = list(map(_decode_plain_edge, records))
        except (*_UNREADABLE, TypeError):
            return None
        return events_batch(edges, np.arange(len(edges)), problems, self._context)

    def _batch(
        self, items: list[Any], origin: Array, problems: Problems
    ) -> tuple[EventBatch, Array]:
        """Each run of transactions, and each of transfers, is read as one."""
        readers = self._transfers.batch, self._transactions_batch, self.evm.batch
        family = np.fromiter(map(_FAMILIES.get, map(type, items), repeat(0)), np.int8, len(items))
        bounds = np.flatnonzero(np.diff(family, prepend=-1, append=-1))
        parts = []
        for start, stop in pairwise(bounds.tolist()):
            read = readers[family[start]]
            parts.append(read(items[start:stop], origin[start:stop], problems))
        origins = np.concatenate([origin[:0], *(part[1] for part in parts)])
        return EventBatch.concat([part[0] for part in parts]), origins

    def _transactions_batch(
        self, transactions: list[Any], origin: Array, problems: Problems
    ) -> tuple[EventBatch, Array]:
        """One file or stream is of one chain."""
        context = self._context
        batch, origin = batch_of(transactions, origin, problems)
        if context.streaming and context.assets.main.upper() in COINS.values():
            self._coin = context.assets.main.upper()
        if batch.coins is None or not (self._coin or len(batch.coins.outputs.name)):
            return replace(batch, unit=""), origin  # only headers so far
        self._coin = self._coin or context.settings.coin or coin_of(batch, context.note)
        assets = [Asset(self._coin, self._coin, is_native=True)]
        batch, kept = context.name_assets(batch, assets, np.zeros(len(batch), np.int64))
        return batch, origin if kept is None else origin[kept]

    def _of_json(
        self, records: Sequence[Json | None], messages: Callable[[int], Message], at: int
    ) -> Sequence[Any]:
        if not (record := records[at]):
            return self.changes.tombstone(messages(at)) if record is None else ()
        if len(record) > limits.RECORD_BYTES:
            raise RecordError(OVERSIZED)
        try:
            if record[: len(_MOVED)] == _MOVED:
                return (_decode_moved(record),)
            if shape := self._likely:
                return shape.transactions(self._decoders[shape](record))
            if self._plain_edges:
                return (_decode_plain_edge(record),)
        except _UNREADABLE:
            pass
        self._likely = None
        return self._of_record(_parse(bytes(record)), messages(at))

    def _of_record(self, record: Any, message: Message) -> list[Any]:
        return self.evm.resolved([*self._of_object(record, 0, {}, message)])

    def _of_object(
        self, value: Any, depth: int, outer: Fields, message: Message = _NO_MESSAGE
    ) -> Iterator[Item | RecordError]:
        """Inside an array, one bad element does not refuse the others."""
        if depth > limits.WRAPPERS:
            raise RecursionError
        if isinstance(value, dict) and value.keys() == {"schema", "payload"}:
            yield from self._of_payload(value["payload"], value["schema"], depth, outer, message)
        elif isinstance(value, dict):
            yield from self._of_fields(value, depth, outer, message)
        elif isinstance(value, list) and _is_edge_row(value):
            names = self._context.columns.listed or ("source", "target", "weight", "time")
            yield from self._of_fields(
                dict(zip(names, value, strict=False)), depth, outer, _NO_MESSAGE
            )
        elif isinstance(value, list):
            for number, element in enumerate(value, 1):
                try:
                    yield from self._of_object(element, depth + 1, outer)
                except (msgspec.MsgspecError, RecordError) as error:
                    yield RecordError(f"element {number}: {_reason_of(error)}")
        elif isinstance(value, str) and _HASH.fullmatch(value):
            raise RecordError("it is only a transaction's id; export whole transactions")
        elif value is not None:
            raise RecordError("a record must be a JSON object")

    def _of_payload(
        self, payload: Any, schema: Any, depth: int, outer: Fields, message: Message
    ) -> Iterator[Item | RecordError]:
        """What Kafka Connect wrote beside its schema."""
        if payload is None:
            yield from self.changes.tombstone(message)
        elif isinstance(payload, str) and payload.startswith("{"):
            payload = _parse(payload.encode())
        elif isinstance(schema, dict) and schema:
            payload = connect.by_schema(payload, schema)
            message = message._replace(schema=str(schema.get("name")))
        yield from self._of_object(payload, depth + 1, outer, message)

    def _of_fields(
        self, record: dict[str, Any], depth: int, outer: Fields, message: Message
    ) -> Iterator[Item | RecordError]:
        context = self._context
        for shape in self._shapes:
            if shape.matches(record):
                found = shape.transactions(msgspec.convert(record, shape.type, strict=False))
                context.note(shape.label)
                self._likely = shape if depth == 0 else None
                yield from found
                return
        if (answer := self._of_ethereum_node(record, depth)) is not None:
            yield from answer
            return
        if _is_other_etl_item(record):
            return
        if self._reads_ledgers and (changed := self.changes.items_of(record, message)) is not None:
            yield from changed
        elif self._reads_xrpl and (entries := xrpl.entries_in(record)):
            for entry in entries:
                try:
                    yield from self._transfers.rows_of(xrpl.row_of(entry, context.warn), {})
                except RecordError as error:
                    yield error
        elif found_here := self._transfers_in(record, outer):
            yield from found_here
        elif wrapper := _wrapper_of(record):
            inner = record[wrapper]
            inner = _parse(inner.encode()) if isinstance(inner, str) else inner
            inner = _under_header(inner, record)
            yield from self._of_object(inner, depth + 1, {**outer, **inherited_from(record)})
        elif (merged := hoisted(record)) and (found_here := self._transfers_in(merged, outer)):
            yield from found_here
        elif not (yield from self._of_any_lists(record, depth, outer)):
            fields = quoted(", ".join(list(record)[:12]))
            if self._only:
                raise RecordError(f"not in the format {self._only}: its fields are {fields}")
            raise RecordError(f"no source and target in the fields {fields}; use --columns")

    def _of_ethereum_node(self, record: Fields, depth: int) -> Iterable[Item | RecordError] | None:
        """None if the record is no node's answer, or if the user has said how to read it."""
        if "evm_transaction" in record:
            return [msgspec.convert(record, Moved)]
        if not self._reads_ledgers or self._context.columns or "__op" in record:
            return None
        if (read := reader_of(record)) is None:
            result = record.get("result")
            first = first_in(record, "result") or result
            is_wrapped = isinstance(first, dict) and reader_of(first)
            return self._of_object(result, depth + 1, {}) if is_wrapped else None
        if own := self._context.settings.profiles:
            rows = self._transfers.rows_of(first_in(record, "transactions") or record, {})
            if rows and rows[0].shape.plan.profile in own:
                return None
        self._context.note("the answers of an Ethereum node")
        return read(record)

    def _transfers_in(self, record: Fields, outer: Fields) -> Sequence[Item]:
        if not self._reads_ledgers or ("op" in record and is_envelope(record)):
            return ()
        if "asset_units" in record and "attributes" in record:
            return [msgspec.convert(record, Attributed)]
        if "node" in record and "target" not in record:
            if "attributes" in record and record.get("op") in (None, "add"):
                return [node_attributes(record, self._context.settings)]
            record = {**record, "source": record["node"]}
        return self._transfers.rows_of(record, outer)

    def _of_any_lists(
        self, record: dict[str, Any], depth: int, outer: Fields
    ) -> Generator[Item | RecordError, None, bool]:
        """The records in arrays of objects, under whatever names. Returns whether there are any."""
        outer, any_found = {**outer, **inherited_from(record)}, False
        for value in record.values():
            if isinstance(value, dict) and depth < limits.WRAPPERS:
                any_found |= yield from self._of_any_lists(value, depth + 1, outer)
            elif isinstance(value, list) and value and isinstance(value[0], dict):
                found = [*self._of_object(value, depth + 1, outer)]
                if not all(isinstance(item, RecordError) for item in found):
                    any_found = True
                    yield from found
        return any_found


def _parse(record: bytes) -> Any:
    record = record.strip().removeprefix(b"\xef\xbb\xbf")
    if not record:
        return None
    try:
        return msgspec.json.decode(record)
    except (UnicodeError, msgspec.DecodeError) as error:
        if "utf-8" not in str(error).lower():
            raise
        return msgspec.json.decode(decode_text(record))


def _is_edge_row(values: list[Any]) -> bool:
    ends = 2 <= len(values) <= 6 and all(type(end) in (str, int) for end in values[:2])
    return ends and not all(_HASH.fullmatch(str(value)) for value in values)


def _under_header(rows: Any, record: Mapping[str, Any]) -> Any:
    """Arrays as objects, if their columns' names stand beside them, as in pandas' "split"."""
    header = record.get("columns", record.get("meta"))
    if not isinstance(header, list) or not isinstance(rows, list):
        return rows
    names = [str(each.get("name") if isinstance(each, dict) else each) for each in header]
    return [dict(zip(names, row, strict=False)) if isinstance(row, list) else row for row in rows]


def _is_other_etl_item(record: Mapping[str, Any]) -> bool:
    """The ETL tools mix blocks, logs and the like in with the transactions."""
    typed = record.get("type") in _OTHER_ETL_ITEMS and "item_id" in record
    return typed or ("transaction_count" in record and "number" in record)


def _wrapper_of(record: Mapping[str, Any]) -> str | None:
    for name in filter(record.__contains__, _WRAPPERS):
        inner = record[name]
        if name == "links" and isinstance(inner, dict):
            continue  # to an answer's other pages
        if isinstance(inner, dict | list) or (isinstance(inner, str) and inner.startswith("{")):
            return name
    return None


def _items_in(
    records: Iterable[int], read: Callable[[int], Sequence[Any]], problems: Problems
) -> tuple[list[Any], Array]:
    """What `read` finds in the records of these indices, and each item's index.

    Its errors join `problems`.
    """
    items: list[Any] = []
    origin: list[int] = []
    for at in records:
        try:
            found = read(at)
        except _UNREADABLE as error:
            problems.append((at, _reason_of(error)))
            continue
        for item in found:
            if isinstance(item, RecordError):
                problems.append((at, str(item)))
            else:
                items.append(item)
                origin.append(at)
    return items, np.array(origin, np.int64)


def _reason_of(error: Exception) -> str:
    """Why a record was refused, in words for the user."""
    if isinstance(error, RecursionError):
        return "the record is nested too deeply"
    if isinstance(error, msgspec.DecodeError) and not isinstance(error, msgspec.ValidationError):
        return f"not valid JSON: {str(error).removeprefix('JSON is malformed: ')}"
    return str(error)[:300]
