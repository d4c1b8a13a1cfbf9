"""What streamd must know to read one layout of ledger."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from connectors.formats.context import InputContext
from connectors.formats.edge_events import Edge


class Profile(NamedTuple):
    """One layout, whether its records come as JSON objects or as the rows of a table."""

    name: str  # as `--format` takes it
    fields: tuple[str, ...]  # all that `edges` reads
    matches: Callable[[Collection[str]], bool]  # given the names of a record's fields
    edges: Callable[[Mapping[str, Any], InputContext], list[Edge]]
