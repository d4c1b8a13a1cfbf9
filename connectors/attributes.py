"""Numeric node attributes from a CSV file: the node, then a column for each attribute."""

from __future__ import annotations

import math
from pathlib import Path

from connectors.addresses import spelled
from connectors.errors import InputError
from connectors.formats.amounts import parse_amount
from connectors.formats.problems import AmbiguityError, RecordError
from connectors.formats.text import read_text, small_table

_NODE_HEADINGS = ("node", "address", "nodeid", "node_id", "account", "id", "name")
_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_UNSET = ("", "na", "n/a", "nan", "null", "none")


def load_attributes(path: str | Path) -> dict[str, dict[str, float]]:
    """The values by attribute and node. A column with no number, such as a label, is skipped."""
    rows, delimiter = small_table(path, read_text(Path(path)))
    headings = rows[0][1] if rows else []
    lowered = [heading.lower() for heading in headings]
    key = next((lowered.index(name) for name in _NODE_HEADINGS if name in lowered), None)
    named = [heading for heading in headings if heading]
    if key is None or len(set(named)) < len(named):
        raise InputError(f"{path} must start with a header of distinct names, such as node,risk")
    columns: dict[str, dict[str, float]] = {name: {} for name in named if name != headings[key]}
    complaints: dict[str, str] = {}
    for line, row in rows[1:]:
        if len(row) != len(headings) or not row[key]:
            raise InputError(
                f"{path} line {line}: expected a node and {len(headings)} cells in all"
            )
        node = spelled(row[key])
        for name, cell in zip(headings, row, strict=True):
            if name in columns and cell.lower() not in _UNSET:
                value = _number(cell, decimal_comma=delimiter == ";")
                if math.isfinite(value):
                    columns[name][node] = value
                else:
                    complaints.setdefault(name, f"line {line}: {name} {cell[:40]!r}")
    for name, complaint in complaints.items():
        if columns[name]:
            raise InputError(
                f"{path} {complaint} is not a finite number; correct it or leave it empty"
            )
    if not any(columns.values()):
        raise InputError(
            f"{path} holds no numbers; give a column for each attribute, as in node,risk"
        )
    return {name: values for name, values in columns.items() if values}


def _number(cell: str, decimal_comma: bool) -> float:
    try:
        return parse_amount(cell, "comma" if decimal_comma and "," in cell else "auto")
    except (RecordError, AmbiguityError):
        return _WORDS.get(cell.lower(), math.nan)
