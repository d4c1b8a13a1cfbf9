"""Where the parts of transactions wait on disk until the files that hold the rest have been read.

An Ethereum node gives a block, its receipts and its traces as three answers, which may be saved in
any number of files, in any order.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby

_BLOCKS = "SELECT block FROM parts WHERE block != '' GROUP BY 1 ORDER BY max(height), min(rowid)"
_IN_BLOCK = """
    SELECT data FROM parts INDEXED BY by_transaction
    WHERE tx IN (SELECT tx FROM parts WHERE block = :block AND tx != '') AND block IN (:block, '')
    UNION ALL SELECT data FROM parts WHERE block = :block AND tx = ''
"""
_IN_NO_BLOCK = """
    SELECT first, data FROM parts JOIN (
        SELECT tx, max(height) AS top, min(rowid) AS first FROM parts
        WHERE tx != '' GROUP BY tx HAVING max(block) = ''
    ) USING (tx) ORDER BY top, first, parts.rowid
"""
_NAMELESS = "SELECT data FROM parts WHERE tx = '' AND block = '' ORDER BY rowid"


class Shelf:
    """A temporary database, made when the first part comes. One thread uses it at a time."""

    def __init__(self) -> None:
        self.parts = 0
        self.first_file = ""
        self._database: sqlite3.Connection | None = None

    def put(self, parts: Sequence[tuple[str, str, int, bytes]], file: str) -> None:
        """A part is its transaction, its block's hash and height, and its data; "" is unknown."""
        with _needing_room():
            if self._database is None:
                self.first_file = file
                self._database = sqlite3.connect("", check_same_thread=False)
                self._database.execute("CREATE TABLE parts (tx, block, height, data)")
            self._database.executemany("INSERT INTO parts VALUES (?, ?, ?, ?)", parts)
        self.parts += len(parts)

    def groups(self) -> Iterator[list[bytes]]:
        """The data of each block by height; then of each other transaction; then of the rest.

        A transaction's parts are in the order in which they came.
        """
        if (database := self._database) is None:
            return
        with _needing_room():
            database.execute("CREATE INDEX by_transaction ON parts (tx)")
            database.execute("CREATE INDEX by_block ON parts (block)")
            for (block,) in database.execute(_BLOCKS):
                yield [data for (data,) in database.execute(_IN_BLOCK, {"block": block})]
            for _, rows in groupby(database.execute(_IN_NO_BLOCK), key=lambda row: row[0]):
                yield [data for _, data in rows]
            for (data,) in database.execute(_NAMELESS):
                yield [data]

    def close(self) -> None:
        """Delete the database."""
        if self._database is not None:
            self._database.close()


@contextmanager
def _needing_room() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OSError(
            f"joining blocks, receipts and traces needs a temporary file ({error}); "
            "set TMPDIR to a folder with room"
        ) from None
