"""Lists as CSV: a table of columns for each kind of record."""

import io
from collections.abc import Callable, Iterable, Mapping
from operator import attrgetter
from typing import Any

from connectors.spreadsheet import write_csv
from connectors.wording import iso_moment

Columns = Mapping[str, Callable[[Any], object]]


def as_csv(columns: Columns, records: Iterable[object]) -> bytes:
    """It holds only the cells, so `records` may be more than fit in memory at once."""
    cells: dict[str, list[object]] = {name: [] for name in columns}
    for record in records:
        for name, read in columns.items():
            cells[name].append(read(record))
    stream = io.StringIO()
    write_csv(stream, cells)
    return stream.getvalue().encode()


def fields(*names: str) -> dict[str, Callable[[Any], object]]:
    """A column for each of these fields. A time is written in ISO 8601."""

    def column(name: str) -> Callable[[Any], object]:
        read = attrgetter(name)
        if name.endswith(("time", "_seen")):
            return lambda it: None if read(it) is None else iso_moment(read(it))
        return read

    return {name: column(name) for name in names}


def alert_columns(unit_of: Callable[[str], str]) -> Columns:
    """Of alerts with their triage."""
    return {
        **fields("id", "time", "latest_time", "name", "severity", "status", "resolved_time"),
        "state": attrgetter("triage.state"),
        **fields("case", "community", "node", "customer", "transaction"),
        "amount": lambda it: it.money or None,
        "unit": lambda it: unit_of(it.addresses[0]) if it.money and it.addresses else "",
        "addresses": lambda it: len({*it.addresses}),
        **fields("summary"),
        "note": attrgetter("triage.note"),
    }


def community_columns(unit_of: Callable[[str], str]) -> Columns:
    return {
        **fields("id", "status", "shape", "score", "first_seen", "last_seen"),
        "addresses": lambda it: len(it.members),
        **fields("transfers", "principal", "volume"),
        "unit": lambda it: unit_of(it.members[0]) if it.members else "",
        **fields("reason"),
    }


CASE_COLUMNS: Columns = {
    **fields("id", "severity", "state", "assignee", "status", "time", "latest_time", "addresses"),
    "alerts": lambda it: len(it.alerts),
    **fields("merged_into", "summary", "note"),
}
LABEL_COLUMNS: Columns = {
    **fields("address", "label", "category"),
    "watch": lambda it: str(it.watch).lower(),
    **fields("time"),
}
