"""One query, from a folder to CSV."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TextIO

import duckdb

from connectors.archive.layout import FOLDER, TRANSFERS, find_archive
from connectors.archive.reading import Archive
from connectors.errors import InputError
from connectors.wording import printable
from streamd.sql import guard, records
from streamd.sql.output import write_result
from streamd.sql.transfers import load_transfers
from streamd.state.folder import CHECKPOINT, HISTORY

_TABLES = (TRANSFERS, *records.TABLES)


def run_query(
    folder: Path, query: str, out: TextIO, notify: Callable[[str], None], memory_mb: int
) -> None:
    """Write the result as CSV. Raises `OSError` after it if a damaged file was left out."""
    state, damage = _state_in(folder), dict[str, None]()
    try:
        with closing(guard.connect(memory_mb)) as connection:
            named = guard.tables_named(connection, query)
            if named and named.isdisjoint(_TABLES):  # SHOW TABLES, or a misspelt name
                named = set(_TABLES if find_archive(state) else records.TABLES)
            for name in filter(named.__contains__, _TABLES):
                _load(connection, name, state, damage, notify)
            write_result(connection.sql(query), out)
    except duckdb.OutOfMemoryException:
        raise OSError(
            f"the query needs more than {memory_mb:,} MB, and sql writes no temporary files; "
            "narrow it, give ORDER BY a LIMIT, or raise --memory-mb"
        ) from None
    except duckdb.Error as error:
        raise InputError("\n".join(map(printable, filter(None, str(error).splitlines())))) from None
    if damage:
        raise OSError("\n".join([*damage, "so the result is incomplete"]))


def _state_in(folder: Path) -> Path:
    """The folder itself, or a replay's state folder."""
    for place in (folder, folder / "state"):
        if any((place / name).exists() for name in (HISTORY, CHECKPOINT)):
            return place
    if find_archive(folder):
        return folder
    raise InputError(f"{folder} is neither a state folder nor a replay's folder")


def _load(
    connection: duckdb.DuckDBPyConnection,
    name: str,
    state: Path,
    damage: dict[str, None],
    notify: Callable[[str], None],
) -> None:
    if name != TRANSFERS:
        records.load_table(connection, name, state)
    elif find_archive(state) or (state / FOLDER).is_dir():
        archive = Archive.open(state)
        held = f"the archive holds {archive.contents()}, as of the last checkpoint"
        notify("; ".join([held, *archive.manifest.losses()]))
        load_transfers(connection, archive, damage)
    else:
        raise InputError(
            f"{state} has no archive yet, so no transfers: an earlier release wrote it, or "
            "archive.enabled was false. The daemon begins one when it next starts there, and so "
            f"does a new replay. The tables {', '.join(records.TABLES)} can be read now."
        )
