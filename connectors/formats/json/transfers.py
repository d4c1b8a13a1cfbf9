"""JSON objects as the rows of a ledger: objects with the same fields make one table."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from connectors.arrays import Array, byte_lengths, strings
from connectors.events import EventBatch, Kind
from connectors.formats import limits
from connectors.formats.connect import is_base64_decimal
from connectors.formats.context import InputContext
from connectors.formats.json.edge_events import EdgeEvent, events_batch, kept_attributes
from connectors.formats.ledgers.cells import Spelling, where
from connectors.formats.ledgers.plan import OUTER, Plan, plan_of
from connectors.formats.ledgers.reader import LedgerReader, Repeats, Transfers
from connectors.formats.ledgers.review import SAMPLE_ROWS, reviewed
from connectors.formats.naming import Asset
from connectors.formats.problems import AmbiguityError, Problems, RecordError, quoted
from connectors.formats.roles import (
    AMOUNTS,
    ATTRIBUTE,
    bare_name,
    has_ends,
    named_like,
    usual_roles,
)

Fields = Mapping[str, Any]

_REMEMBERED_SHAPES = 1000
_DEPTH, _ELEMENTS, _MOST_FIELDS = 6, 4, 2000  # of the nested fields that are looked at
_NESTED = {dict, list}
_INHERITED = ("time", "transaction", "chain", "status", "error")


class _Shape:
    """The objects that have the same fields."""

    def __init__(self, names: tuple[str, ...], plan: Plan) -> None:
        self.names, self.plan = names, plan
        roles = plan.roles
        self.is_transfer = (
            bool(plan.profile.name) or has_ends(roles) or {"source", "op"} <= set(roles)
        )
        self.reader: LedgerReader | None = None  # once its first values have been seen


class Row(NamedTuple):
    """An object that is a transfer, with its nested fields under names such as `payer.account`."""

    shape: _Shape
    fields: Fields
    key: str = ""  # in a database table, where a later row with this key replaces it

    def ends(self) -> list[str]:
        """Its payer and payee, in lower case; "none" for one that is null."""
        columns = map(self.shape.plan.column, ("source", "target"))
        return [str(self.fields.get(column)).lower() for column in columns]


class JsonTransfers:
    """Finds transfers in objects, and reads them a shape at a time."""

    def __init__(self, context: InputContext) -> None:
        self._context = context
        self._shapes: dict[tuple[str, ...], _Shape] = {}
        self._spelling, self._repeats = Spelling.of(context), Repeats(context)
        self._money = ""  # the field in which some object had its amount

    def rows_of(self, record: Fields, outer: Fields) -> list[Row]:
        """The object if it is a transfer, with those that it lists; otherwise nothing."""
        listed: list[Fields] = []
        if not _NESTED.isdisjoint(map(type, record.values())):
            record = dict(_flattened(record, "", 0, listed))
        fields = {**record, **outer} if outer else record
        row = Row(self._shape(tuple(fields)), fields)
        if not row.shape.is_transfer:
            return []
        if not listed:
            return [row]
        plan = row.shape.plan
        own = {role: fields[plan.column(role)] for role in _INHERITED if role in plan.roles}
        if "transaction" not in own and "id" in plan.roles:
            own["transaction"] = fields[plan.column("id")]
        inherited = {OUTER + role: value for role, value in own.items()}
        inner = [each for element in listed for each in self.rows_of(element, inherited)]
        return inner if row.ends() in map(Row.ends, inner) else [row, *inner]

    def plan(self, record: Fields) -> Plan:
        """The roles of an object's own fields, whether or not it is a transfer."""
        return self._shape(tuple(record)).plan

    def batch(
        self, items: Sequence[Row | EdgeEvent], origin: Array, problems: Problems
    ) -> tuple[EventBatch, Array]:
        """The items in their order, and the origin of each record. Bad ones join `problems`."""
        groups: defaultdict[_Shape | None, list[int]] = defaultdict(list)
        for at, item in enumerate(items):
            groups[item.shape if type(item) is Row else None].append(at)
        for shape in filter(None, groups):
            self._money = self._money or _money_field(shape.plan)
        refused: Problems = []
        try:
            parts = [self._read(shape, items, ats, refused) for shape, ats in groups.items()]
        except AmbiguityError as error:
            error.row = int(origin[error.row])
            raise
        problems += [(int(origin[at]), reason) for at, reason in refused]
        found = _merged(parts, self._context)
        return self._repeats.finished(found._replace(origin=origin[found.origin]))

    def _shape(self, names: tuple[str, ...]) -> _Shape:
        if (shape := self._shapes.get(names)) is None:
            if len(names) > _MOST_FIELDS:
                return _Shape((), Plan({}))
            if len(self._shapes) >= _REMEMBERED_SHAPES:
                self._shapes.clear()
            shape = self._shapes[names] = _Shape(
                names, plan_of(names, self._context, optional=True)
            )
        return shape

    def _read(
        self, shape: _Shape | None, items: Sequence[Any], ats: list[int], problems: Problems
    ) -> Transfers:
        if shape is None:
            events = [items[at] for at in ats]
            batch, kept = events_batch(events, np.array(ats), problems, self._context)
            return Transfers(batch, kept, [Asset()], np.zeros_like(kept), kept < 0)
        records = [items[at].fields for at in ats]
        reader = shape.reader = shape.reader or self._reader(shape, records)
        in_table = any(items[at].key for at in ats)
        refused = self._without_amounts(reader.plan, len(ats))
        for name in filter(None, map(reader.plan.column, AMOUNTS)):
            refused |= _in_base64([record[name] for record in records], in_table)
        columns = {
            at: self._column([record[shape.names[at]] for record in records], role, refused)
            for role, at in reader.plan.roles.items()
        }
        found = reader.read(columns, np.array(ats), problems, refused)
        if not in_table:
            return found
        return _under_keys(found, strings([items[at].key for at in found.origin.tolist()]))

    def _reader(self, shape: _Shape, records: Sequence[Fields]) -> LedgerReader:
        first = records[:SAMPLE_ROWS]
        sample = [[text for r in first if (text := _text(r[name]))] for name in shape.names]
        # Where other objects have an amount, `_without_amounts` refuses those that lack one.
        may_stop = not self._money or bool(shape.plan.profile.name)
        plan = reviewed(shape.plan, sample, self._context, may_stop=may_stop)
        for role, name in self._context.columns.named:
            if name and role not in plan.roles:
                self._context.warn(f"a record lacks the field {quoted(name)} that --columns names")
        usual = all(plan.column(role).removeprefix(OUTER) == role for role in plan.roles)
        self._context.note("edge events in JSON" if usual else f"JSON, {plan}")
        return LedgerReader(self._context, plan, self._spelling)

    def _without_amounts(self, plan: Plan, rows: int) -> dict[int, str]:
        """A writer that leaves out empty fields must not turn an empty amount into 1."""
        if not self._money or not {*AMOUNTS, "token_id", "op"}.isdisjoint(plan.roles):
            return {}
        if self._context.streaming or plan.profile.name:
            self._context.warn(f"a record without {quoted(self._money)} counts as 1")
            return {}
        return dict.fromkeys(range(rows), f"it has no {quoted(self._money)}, as others do")

    def _column(self, values: list[Any], role: str, refused: dict[int, str]) -> pa.Array:
        types = set(map(type, values))
        if types == {str}:
            return strings(values)
        if role in ("source", "target") and not types.isdisjoint((bool, list)):
            for row, value in enumerate(values):
                if type(value) in (bool, list):
                    refused[row] = f"the {role} must be text or a number, not {quoted(value)}"
        is_number = role in AMOUNTS or role.startswith(ATTRIBUTE)
        if is_number and float in types and (str in types or self._spelling.decimal == "comma"):
            values = [_without_point(value) if type(value) is float else value for value in values]
        return strings([*map(_text, values)])


def hoisted(record: Fields) -> Fields | None:
    """The record with the fields of the one payment inside it, such as `args`, as its own."""
    for name, inner in record.items():
        if type(inner) is dict and (_is_payment(tuple(inner))):
            return {**{key: value for key, value in record.items() if key != name}, **inner}
    return None


def inherited_from(record: Fields) -> Fields:
    """What a transaction or a block says of the transfers inside it: its time, id and status."""
    names = tuple(record)
    roles = usual_roles(names) if len(names) <= _MOST_FIELDS else {}
    if "transaction" not in roles:
        return {}
    found = {role: record[names[roles[role]]] for role in _INHERITED if role in roles}
    return {OUTER + role: "error" if type(v) is dict else v for role, v in found.items()}


def _flattened(
    record: Fields, prefix: str, depth: int, listed: list[Fields]
) -> Iterator[tuple[str, Any]]:
    """The fields by their whole names. Transfers that are listed inside join `listed` instead."""
    for key, value in record.items():
        name = prefix + key
        if type(value) not in _NESTED:
            yield name, value
        elif name == "attributes" and type(value) is dict:
            numbers = [(n, v) for n, v in value.items() if type(v) in (int, float)]
            if len(numbers) > limits.ATTRIBUTES or any(len(n) > limits.NAME_BYTES for n in value):
                raise RecordError(f"more than {limits.ATTRIBUTES} attributes, or too long a name")
            yield from ((ATTRIBUTE + n, v) for n, v in numbers)
        elif _is_error(key):
            yield name, "error" if value else ""
        elif type(value) is dict:
            if depth < _DEPTH:
                yield from _flattened(value, f"{name}.", depth + 1, listed)
        elif value and type(value[0]) is dict and _is_payment(tuple(value[0])):
            listed += [element for element in value if type(element) is dict]
        else:
            if not value or type(value[0]) not in _NESTED:
                yield name, value
            if depth < _DEPTH:
                elements = {str(at): element for at, element in enumerate(value[:_ELEMENTS])}
                yield from _flattened(elements, f"{name}.", depth + 1, listed)


@lru_cache(maxsize=1024)
def _is_error(name: str) -> bool:
    return bool(named_like("error", [bare_name(name[:100])]))


def _is_payment(names: tuple[str, ...]) -> bool:
    roles = usual_roles(names) if len(names) <= _MOST_FIELDS else {}
    return has_ends(roles) and not roles.keys().isdisjoint(AMOUNTS)


def _money_field(plan: Plan) -> str:
    name = next(filter(None, map(plan.column, AMOUNTS)), "")
    return "" if bare_name(name) == "weight" else name


def _text(value: Any) -> str:
    if type(value) is bytes:  # an address or a hash, in Parquet
        return f"0x{value.hex()}"
    return "" if value is None else str(value)


def _without_point(value: float) -> str:
    """A JSON number in a form that no decimal mark of the texts beside it can change."""
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def _in_base64(amounts: Sequence[Any], in_table: bool) -> dict[int, str]:
    """A refusal, by its index, for each amount that is a decimal's bytes."""
    return {
        row: f"the amount {quoted(amount)} looks like a decimal in base64, whose scale only a "
        "schema tells; set decimal.handling.mode=string in Debezium, or "
        "value.converter.schemas.enable=true"
        for row, amount in enumerate(amounts)
        if type(amount) is str and not len(amount) % 4
        if is_base64_decimal(amount, in_table=in_table)
    }


def _under_keys(found: Transfers, keys: pa.LargeStringArray) -> Transfers:
    """Each transfer that has a key becomes an upsert, with the key for its id."""
    keyed = (byte_lengths(keys) > 0) & (found.batch.kind == Kind.TRANSFER)
    kind = np.where(keyed, Kind.UPSERT, found.batch.kind).astype(np.uint8)
    batch = replace(found.batch, kind=kind, id=where(keyed, keys, found.batch.id))
    return found._replace(batch=batch, shares_id=found.shares_id & ~keyed)


def _merged(parts: list[Transfers], context: InputContext) -> Transfers:
    if len(parts) == 1:
        return parts[0]
    origin = np.concatenate([part.origin for part in parts])
    order = np.argsort(origin, kind="stable")
    starts = np.cumsum([0, *(len(part.assets) for part in parts)])
    batch = EventBatch.concat([part.batch for part in parts]).take(order)
    kept = kept_attributes(batch.attributes, context)
    return Transfers(
        replace(batch, attributes={name: batch.attributes[name] for name in kept}),
        origin[order],
        [asset for part in parts for asset in part.assets],
        np.concatenate([part.codes + starts[at] for at, part in enumerate(parts)])[order],
        np.concatenate([part.shares_id for part in parts])[order],
    )
