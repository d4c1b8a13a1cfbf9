"""The tables `alerts`, `cases` and `labels`, copied from the history and the notes into DuckDB."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import islice, starmap
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import msgspec

from connectors.errors import InputError
from streamd.findings.records import Alert, Case
from streamd.findings.tables import table_of
from streamd.state import history, notes
from streamd.state.cases import read_case
from streamd.state.database import Schema
from streamd.state.folder import HISTORY, NOTES
from streamd.state.notes_file import NOTES_SCHEMA
from streamd.state.schema import HISTORY_SCHEMA
from streamd.state.untouched import UntouchedDatabase

_RECORDS_AT_A_TIME = 2048


class _File(NamedTuple):
    name: str
    schema: Schema
    upgraded: tuple[str, ...]  # the tables that an older version's records come from
    optional: bool = False  # it is made when first written to


class _Table(NamedTuple):
    kind: type[msgspec.Struct]
    file: _File
    query: str
    read: Callable[..., Any]  # a row's values to a record


_HISTORY = _File(HISTORY, HISTORY_SCHEMA, ("alerts",))
_NOTES = _File(NOTES, NOTES_SCHEMA, ("labels",), optional=True)
TABLES = {
    "alerts": _Table(Alert, _HISTORY, history.EVERY_ALERT, history.read_alert),
    "cases": _Table(Case, _HISTORY, history.EVERY_CASE, read_case),
    "labels": _Table(notes.Label, _NOTES, "SELECT * FROM labels ORDER BY 1", notes.read_label),
}


def load_table(connection: duckdb.DuckDBPyConnection, name: str, state: Path) -> None:
    """Copy a table from its file. The file is let go of before the user's query starts."""
    table = TABLES[name]
    path = state / table.file.name
    connection.from_arrow(table_of([], table.kind)).create(name)
    if not path.exists():
        if table.file.optional:
            return
        raise InputError(f"{path} is missing, so there is no table {name}")
    with closing(UntouchedDatabase(path, table.file.schema, table.file.upgraded)) as database:
        rows: Iterator[Any] = database.each(table.query)
        if table.file.schema.durable:  # its writer waits while anyone reads
            rows = iter(list(rows))
        records = starmap(table.read, rows)
        while some := list(islice(records, _RECORDS_AT_A_TIME)):
            connection.from_arrow(table_of(some, table.kind)).insert_into(name)
