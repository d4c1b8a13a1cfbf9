"""Edge events in JSON, under their own field names or others."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from msgspec import Struct

from connectors.arrays import Array, offsets_of, strings
from connectors.events import ATTRIBUTE_PREFIX, EventBatch, Kind
from connectors.formats import limits
from connectors.formats.amounts import parse_amount
from connectors.formats.checks import kind_of, valid_edges
from connectors.formats.columns import (
    ATTRIBUTE,
    CURRENCY,
    TIME_OF_DAY,
    bare_name,
    describe,
    has_ends,
)
from connectors.formats.context import InputContext
from connectors.formats.problems import Problems, RecordError, quoted
from connectors.formats.times import epoch_seconds, parse_time

_REMEMBERED_SHAPES = 1000
_NESTED_FIELD_DEPTH = 4


class PlainEdge(Struct, forbid_unknown_fields=True, gc=False):
    """The commonest spelling of an edge event, which msgspec decodes with no Python at all."""

    source: str
    target: str
    weight: float = 1.0
    time: float = math.nan  # in any unit of epoch time
    id: str = ""


class Edge(PlainEdge, gc=False):
    kind: Kind = Kind.TRANSFER
    attributes: dict[str, float] | None = None  # of the source, in a record of Kind.ATTRIBUTES
    height: int = -1
    block: int = 0
    unit: str = ""


class EdgeFields:
    """Finds the edge in an object by the names of its fields."""

    def __init__(self, context: InputContext) -> None:
        self._context = context
        self._shapes: dict[tuple[str, ...], dict[str, str]] = {}
        self._nested = any("." in column for _, column in context.columns.named)

    def read(self, record: Mapping[str, Any]) -> Edge | None:
        """None if the object is no edge event."""
        fields = self._fields_of(flat := _flattened(record) if self._nested else record)
        values = {role: flat[name] for role, name in fields.items()}
        kind = Kind.TRANSFER if values.get("op") is None else _kind(values["op"], values)
        if "node" in record and "target" not in values:
            values["source"] = record["node"]
            kind = Kind.ATTRIBUTES if "attributes" in record and not kind else kind
        if kind in (Kind.DELETE_NODE, Kind.ATTRIBUTES):
            values["target"] = values.get("source")
        if not has_ends(values) or kind is None:
            return None
        if isinstance(currency := values.get(CURRENCY), str):
            self._context.note_currencies([currency])
        weight = values.get("weight")
        return Edge(
            _name(values["source"], "source"),
            _name(values["target"], "target"),
            1.0 if weight is None or weight == "" else self._number(weight, "weight"),
            self._time(values, "dat" in bare_name(fields.get("time", ""))),
            _name(values.get("id"), "id").strip(),
            kind,
            self._attributes(record.get("attributes"), values, kind),
        )

    def _fields_of(self, record: Mapping[str, Any]) -> dict[str, str]:
        names = tuple(record)
        if (fields := self._shapes.get(names)) is None:
            if len(self._shapes) >= _REMEMBERED_SHAPES:
                self._shapes.clear()
            roles = self._context.columns.for_header(names)
            roles = {role: at for role, at in roles.items() if at < len(names)}
            fields = self._shapes[names] = {role: names[at] for role, at in roles.items()}
            if has_ends(roles) and any(
                role not in (name, CURRENCY) for role, name in fields.items()
            ):
                self._context.note(f"fields {describe(roles, names)}")
        return fields

    def _number(self, value: Any, role: str) -> float:
        try:
            if type(value) in (int, float):
                return float(value)
            if isinstance(value, str):
                return parse_amount(value, self._context.settings.decimal)
        except OverflowError:
            return math.inf
        except RecordError as error:
            raise RecordError(f"the {role} {error}") from None
        raise RecordError(f"the {role} {quoted(value)} is not a number")

    def _time(self, values: Mapping[str, Any], dated: bool) -> float:
        time = values.get("time")
        if (of_day := values.get(TIME_OF_DAY)) is not None:
            time = f"{time} {of_day}" if ":" in str(of_day)[:3] else of_day
        if time is None or time == "":
            return math.nan
        if isinstance(time, str) or dated:
            return parse_time(str(time), self._context.settings.date_order, dated=dated)
        return self._number(time, "time")

    def _attributes(self, given: Any, values: Mapping[str, Any], kind: Kind) -> Any:
        pairs = list(given.items()) if isinstance(given, dict) else []
        pairs += [(r.removeprefix(ATTRIBUTE), v) for r, v in values.items() if ATTRIBUTE in r]
        if kind != Kind.ATTRIBUTES:
            pairs = [(name, value) for name, value in pairs if type(value) in (int, float)]
        elif not pairs:
            raise RecordError('"attributes" must be an object of numbers')
        if len(pairs) > limits.ATTRIBUTES or any(len(n) > limits.NAME_BYTES for n, _ in pairs):
            raise RecordError(f"more than {limits.ATTRIBUTES} attributes, or too long a name")
        return {name: self._number(value, f"attribute {name}") for name, value in pairs} or None


def edges_batch(
    edges: Sequence[PlainEdge], origin: Array, problems: Problems
) -> tuple[EventBatch, Array]:
    batch = EventBatch.of_edges(
        strings([edge.source for edge in edges]),
        strings([edge.target for edge in edges]),
        np.array([edge.weight for edge in edges], np.float64),
        epoch_seconds(np.array([edge.time for edge in edges], np.float64)),
        strings([edge.id for edge in edges]),
    )
    if Edge in map(type, edges):
        usual = Edge("", "")
        batch = _with_details(batch, [e if isinstance(e, Edge) else usual for e in edges])
    return valid_edges(batch, origin, problems)


def _with_details(batch: EventBatch, edges: list[Edge]) -> EventBatch:
    batch = replace(
        batch,
        kind=np.array([edge.kind for edge in edges], np.uint8),
        height=np.array([edge.height for edge in edges], np.int64),
        block=np.array([edge.block for edge in edges], np.uint64),
        unit=next((edge.unit for edge in edges if edge.unit), ""),
    )
    if (batch.kind == Kind.ATTRIBUTES).any():
        batch = _with_node_attributes(batch, edges)
    columns: dict[str, Array] = {}
    for record, edge in enumerate(edges):
        if edge.attributes and edge.kind == Kind.TRANSFER:
            for name, value in edge.attributes.items():
                if name not in columns and len(columns) < limits.ATTRIBUTES:
                    columns[name] = np.full(len(batch.weight), np.nan)
                if name in columns:
                    columns[name][batch.first_row[record]] = value
    return replace(batch, attributes=columns)


def _with_node_attributes(batch: EventBatch, edges: list[Edge]) -> EventBatch:
    """One row for each value of a node."""
    rows: list[tuple[str, str, float]] = []
    sizes = np.ones(len(edges), np.int64)
    plain_rows = zip(
        batch.source.to_pylist(), batch.target.to_pylist(), batch.weight.tolist(), strict=True
    )
    for record, (edge, row) in enumerate(zip(edges, plain_rows, strict=True)):
        if edge.kind == Kind.ATTRIBUTES and edge.attributes:
            rows += [(row[0], ATTRIBUTE_PREFIX + n, value) for n, value in edge.attributes.items()]
            sizes[record] = len(edge.attributes)
        else:
            rows.append(row)
    source, target, weight = zip(*rows, strict=True)
    return replace(
        batch,
        first_row=offsets_of(sizes),
        source=strings(source),
        target=strings(target),
        weight=np.array(weight, np.float64),
    )


def _kind(op: Any, values: Mapping[str, Any]) -> Kind | None:
    """An `op` belongs to an envelope unless the object names a node."""
    try:
        return kind_of(str(op))
    except RecordError:
        if "source" in values and not isinstance(values["source"], dict):
            raise
        return None


def _name(value: Any, role: str) -> str:
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if type(value) in (int, float):
        return str(value)
    raise RecordError(f"the {role} must be text or a number, not {quoted(value)}")


def _flattened(record: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested fields under names such as `payer.account`."""
    flat = {}
    for name, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < _NESTED_FIELD_DEPTH:
            flat.update(_flattened(value, f"{prefix}{name}."))
        else:
            flat[prefix + name] = value
    return flat
