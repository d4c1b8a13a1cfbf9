"""JSON events that need no ledger reader: a plain edge, a node's attributes, a deleted row."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct

from connectors.arrays import Array, offsets_of, strings
from connectors.events import ATTRIBUTE_PREFIX, EventBatch, Kind
from connectors.formats import limits
from connectors.formats.amounts import parse_amount
from connectors.formats.checks import valid_edges
from connectors.formats.context import InputContext
from connectors.formats.problems import Problems, RecordError, quoted
from connectors.formats.settings import InputSettings
from connectors.formats.times import epoch_seconds, parse_time

_Name = Annotated[str, Meta(max_length=limits.NAME_BYTES)]


class EdgeEvent(Struct, forbid_unknown_fields=True, gc=False):
    """The commonest spelling of an edge event, which msgspec decodes with no Python at all."""

    source: str
    target: str
    weight: float = 1.0
    time: float = math.nan  # in any unit of epoch time
    id: str = ""
    # From `produce`: the unit of the asset in its nodes' names, or under "" of the main asset.
    asset_units: dict[str, str] | None = None
    in_transaction: str = ""  # also from `produce`, where the id does not tell it


class _NodeAttributes(EdgeEvent, gc=False):
    values: dict[str, float] = {}


class Attributed(EdgeEvent, gc=False):
    """From `produce`: a transfer in a named asset, with its attributes."""

    attributes: Annotated[dict[_Name, float], Meta(max_length=limits.ATTRIBUTES)] = {}


class Upsert(EdgeEvent, gc=False):
    """The table's row with this id, as it now stands."""


class Erasure(EdgeEvent, gc=False):
    """The table's row with this id was deleted."""

    source: str = ""
    target: str = ""


def node_attributes(record: Mapping[str, Any], settings: InputSettings) -> EdgeEvent:
    """The event `{"node": ..., "attributes": {...}}`."""
    node, given = record["node"], record["attributes"]
    time = record.get("time", record.get("timestamp"))
    if type(node) not in (str, int, float):
        raise RecordError(f"the node must be text or a number, not {quoted(node)}")
    if not isinstance(given, dict) or not given:
        raise RecordError('"attributes" must be an object of numbers')
    if len(given) > limits.ATTRIBUTES or any(len(name) > limits.NAME_BYTES for name in given):
        raise RecordError(f"more than {limits.ATTRIBUTES} attributes, or too long a name")
    return _NodeAttributes(
        str(node),
        str(node),
        time=math.nan if time in (None, "") else parse_time(str(time), settings.date_order),
        id=str(record.get("id") or "").strip(),
        values={name: _number(value, name, settings) for name, value in given.items()},
    )


def events_batch(
    events: Sequence[EdgeEvent], origin: Array, problems: Problems, context: InputContext
) -> tuple[EventBatch, Array]:
    """The events that can be used, with their origins. The others join `problems`."""
    batch = EventBatch.of_edges(
        strings([event.source for event in events]),
        strings([event.target for event in events]),
        np.fromiter([event.weight for event in events], np.float64, len(events)),
        epoch_seconds(np.fromiter([event.time for event in events], np.float64, len(events))),
        strings([event.id for event in events]),
    )
    if declared := [event.asset_units for event in events if event.asset_units]:
        units = {asset: unit[:100] for each in reversed(declared) for asset, unit in each.items()}
        batch = replace(batch, unit=units.pop("", ""), assets=units)
    if any(transactions := [event.in_transaction for event in events]):
        batch = replace(batch, transaction=strings(transactions))
    if {*map(type, events)} - {EdgeEvent}:
        batch = _with_attributes(_with_other_kinds(batch, events), events, context)
    return valid_edges(batch, origin, problems)


def _number(value: Any, name: str, settings: InputSettings) -> float:
    try:
        if type(value) in (int, float):
            return float(value)
        return parse_amount(str(value), settings.decimal)
    except OverflowError:
        return math.inf
    except RecordError as error:
        raise RecordError(f"the attribute {name} {error}") from None


def kept_attributes(names: Iterable[str], context: InputContext) -> list[str]:
    """Those of a batch's edge attributes for which it has room. The user is told of the rest."""
    distinct = [*dict.fromkeys(names)]
    if dropped := distinct[limits.ATTRIBUTES :]:
        context.warn(
            f"records that are read together have over {limits.ATTRIBUTES} edge attributes among "
            f"them; the further ones are dropped, from {quoted(dropped[0])} on"
        )
    return distinct[: limits.ATTRIBUTES]


def _with_attributes(
    batch: EventBatch, events: Sequence[EdgeEvent], context: InputContext
) -> EventBatch:
    rows = zip(events, batch.first_row.tolist(), strict=False)
    given = [(event.attributes, row) for event, row in rows if isinstance(event, Attributed)]
    names = kept_attributes((name for values, _ in given for name in values), context)
    columns = {name: np.full(len(batch.weight), np.nan) for name in names}
    for values, row in given:
        for name in values.keys() & columns.keys():
            columns[name][row] = values[name]
    return replace(batch, attributes=columns)


def _with_other_kinds(batch: EventBatch, events: Sequence[EdgeEvent]) -> EventBatch:
    """The batch with a row for each attribute of a node, and none for an erasure."""
    rows: list[tuple[str, str, float]] = []
    sizes, kind = np.ones(len(events), np.int64), batch.kind.copy()
    for record, event in enumerate(events):
        if isinstance(event, _NodeAttributes):
            rows += [(event.source, ATTRIBUTE_PREFIX + n, v) for n, v in event.values.items()]
            sizes[record], kind[record] = len(event.values), Kind.ATTRIBUTES
        elif isinstance(event, Erasure):
            sizes[record], kind[record] = 0, Kind.ERASE
        else:
            rows.append((event.source, event.target, event.weight))
            kind[record] = Kind.UPSERT if isinstance(event, Upsert) else Kind.TRANSFER
    source, target, weight = zip(*rows, strict=True) if rows else ((), (), ())
    return replace(
        batch,
        kind=kind,
        first_row=offsets_of(sizes),
        source=strings(source),
        target=strings(target),
        weight=np.array(weight, np.float64),
    )
