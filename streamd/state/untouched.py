"""Reading the history and the notes without leaving a trace, also beside a running daemon."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from streamd.state.database import Database, Schema


class UntouchedDatabase(Database):
    """Even a read-only SQLite connection makes a log's two files, and an upgrade needs a copy.

    This one makes and changes no file. Of an older version, `tables` are upgraded in memory.
    """

    def __init__(self, path: Path, schema: Schema, tables: Sequence[str]) -> None:
        self._tables = tables
        super().__init__(path, schema, read_only=True)

    def each(self, query: str) -> Iterator[Any]:
        """The rows of a query, as of one moment."""
        with self._reporting(), closing(self._writer.execute(query)) as rows:
            yield from rows

    def work_on_copy(self) -> None:
        stored, copy = self._writer, sqlite3.connect(":memory:")
        with closing(stored):
            self._writer = copy
            copy.execute("PRAGMA temp_store = MEMORY")
            (version,) = stored.execute("PRAGMA user_version").fetchone()
            for script, _ in self._schema.steps[:version]:
                copy.executescript(script)
            for table in self._tables:
                rows = stored.execute(f"SELECT * FROM {table}")
                marks = ",".join("?" * len(rows.description))
                copy.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)
        for script, fill in self._schema.steps[version:]:
            copy.executescript(script)
            if fill:
                fill(copy)

    def _connect(self, mode: str) -> sqlite3.Connection:
        with self.path.open("rb") as file:
            keeps_log = file.read(20)[18:] == b"\2\2"  # the header's mark of WAL mode
        # With no log beside it, such a file is complete and nobody is writing to it.
        at_rest = keeps_log and not Path(f"{self.path}-wal").exists()
        options = "immutable=1" if at_rest else "readonly_shm=1"
        address = f"{self.path.absolute().as_uri()}?mode={mode}&{options}"
        connection = sqlite3.connect(address, uri=True, timeout=30)
        connection.execute("PRAGMA temp_store = MEMORY")
        return connection
