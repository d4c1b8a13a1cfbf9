"""Records as Arrow tables. The columns follow from the fields, so a new field needs no code."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import msgspec
import pyarrow as pa
from msgspec import inspect

_NUMBERS = {
    inspect.BoolType: pa.bool_(),
    inspect.IntType: pa.int64(),
    inspect.FloatType: pa.float64(),
}
# A float of one of these names, or of a name that ends in `_time`, is in epoch seconds.
_TIMES = ("time", "first_seen", "last_seen", "watermark", "since", "until")


class _Column(NamedTuple):
    type: pa.DataType
    convert: Callable[[Any], Any]  # a field's value, other than None, to what Arrow takes for it


def table_of(records: Iterable[msgspec.Struct], kind: type[msgspec.Struct]) -> pa.Table:
    """A row for each record and a column for each field. Tuples, dicts and records stay nested."""
    row = _row_of(kind)
    rows = pa.array([row.convert(record) for record in records], row.type)
    return pa.Table.from_batches([pa.RecordBatch.from_struct_array(rows)])


def column_of(keys: Sequence[Any]) -> pa.Array:
    """A graph's own keys: integers if all of them are, and otherwise text."""
    if keys and all(type(key) is int and abs(key) < 2**63 for key in keys):
        return pa.array(keys, pa.int64())
    return pa.array(list(map(str, keys)), pa.string())


@cache
def _row_of(kind: type[msgspec.Struct]) -> _Column:
    return _column(inspect.type_info(kind))


def _column(kind: inspect.Type, name: str = "") -> _Column:
    if isinstance(kind, inspect.UnionType):
        given = [each for each in kind.types if not isinstance(each, inspect.NoneType)]
        kind = given[0] if len(given) == 1 else kind
    if isinstance(kind, inspect.FloatType) and (name in _TIMES or name.endswith("_time")):
        return _Column(pa.timestamp("us", "UTC"), _microseconds)
    if type(kind) in _NUMBERS:
        return _Column(_NUMBERS[type(kind)], lambda value: value)
    if isinstance(kind, inspect.StrType | inspect.LiteralType):
        return _Column(pa.string(), str)
    if isinstance(kind, inspect.CollectionType):
        item = _column(kind.item_type)
        return _Column(pa.list_(item.type), lambda items: [_cell(item, it) for it in items])
    if isinstance(kind, inspect.DictType):
        value = _column(kind.value_type)
        return _Column(
            pa.map_(pa.string(), value.type),
            lambda pairs: [(str(key), _cell(value, it)) for key, it in pairs.items()],
        )
    if isinstance(kind, inspect.StructType | inspect.NamedTupleType | inspect.DataclassType):
        fields = {field.name: _column(field.type, field.name) for field in kind.fields}
        return _Column(
            pa.struct({name: column.type for name, column in fields.items()}),
            lambda it: {name: _cell(column, getattr(it, name)) for name, column in fields.items()},
        )
    return _Column(pa.string(), lambda value: msgspec.json.encode(value).decode())


def _cell(column: _Column, value: Any) -> Any:
    return None if value is None else column.convert(value)


def _microseconds(seconds: float) -> int | None:
    return round(seconds * 1e6) if math.isfinite(seconds) else None
