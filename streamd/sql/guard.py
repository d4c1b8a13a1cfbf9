"""What keeps a query from changing anything, and from seeing anything but the folder's tables.

DuckDB is shut off from all files, extensions and the network: the tables are handed to it. A
statement that it calls a SELECT can still hold a COPY or a DELETE, so the parsed query is checked
too, against lists of what is known to do no more than read.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import duckdb
import msgspec

from connectors.errors import InputError
from connectors.wording import printable

_READING_NODES = ("SELECT_NODE", "SET_OPERATION_NODE", "CTE_NODE", "RECURSIVE_CTE_NODE")
_TABLE_FUNCTIONS = ("range", "generate_series", "unnest", "json_each", "json_tree")
_ONLY_READS = "sql only reads: give one SELECT, DESCRIBE, SUMMARIZE or SHOW TABLES"


def connect(memory_mb: int) -> duckdb.DuckDBPyConnection:
    """A database in memory that can open no file. No query can change that."""
    connection = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "allow_community_extensions": False,
            "allow_persistent_secrets": False,
            "python_enable_replacements": False,  # or a Python variable could pass for a table
            "temp_directory": "",  # a query that outgrows its memory fails, and spills nowhere
            "memory_limit": f"{memory_mb}MB",
        }
    )
    connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
    connection.execute("SET enable_external_access = false; SET lock_configuration = true")
    return connection


def tables_named(connection: duckdb.DuckDBPyConnection, query: str) -> set[str]:
    """The names that a query uses as tables, in lower case. `InputError` unless it only reads."""
    if len(connection.extract_statements(query)) != 1:  # which also words a syntax error
        raise InputError(_ONLY_READS + _pivot_hint(query))
    ((text,),) = connection.execute("SELECT json_serialize_sql(?::VARCHAR)", [query]).fetchall()
    parsed, names = msgspec.json.decode(text), set()
    if parsed["error"]:
        raise InputError(_ONLY_READS + _pivot_hint(query))
    for part in _parts(parsed):
        kind = part.get("type")
        if isinstance(kind, str) and kind.endswith("_NODE") and kind not in _READING_NODES:
            raise InputError(_ONLY_READS)
        if kind == "TABLE_FUNCTION":
            name = part["function"].get("function_name", "")
            if name.lower() not in _TABLE_FUNCTIONS:
                raise InputError(
                    f"sql reads only the folder's tables, so {printable(name)}() is not available; "
                    f"{', '.join(_TABLE_FUNCTIONS)} are"
                )
        if kind in ("BASE_TABLE", "SHOW_REF"):
            names.add(part.get("table_name", "").strip('"').lower())
    return names


def _pivot_hint(query: str) -> str:
    return "; a PIVOT must list its values, as in ON asset IN ('ETH')" * ("pivot" in query.lower())


def _parts(parsed: Any) -> Iterator[dict[str, Any]]:
    """Every object in a JSON document."""
    waiting = [parsed]
    while waiting:
        part = waiting.pop()
        if isinstance(part, dict):
            yield part
            waiting += part.values()
        elif isinstance(part, list):
            waiting += part
