"""Finding addresses and transactions that have left the window, by how they begin."""

from __future__ import annotations

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from connectors.archive.layout import PART_GROUPS, TRANSFERS
from connectors.archive.rows import column, ids_of, nodes_of
from connectors.wording import moment
from streamd.archive.coverage import of_view
from streamd.archive.past import Answer, Past

_SCANNED_GROUPS = 128  # the index knows only whole names, so a beginning takes a scan


class Matches(NamedTuple):
    """A whole name that matches comes first."""

    nodes: list[str]
    ids: list[str]


def with_prefix(past: Past, prefix: str, limit: int) -> Answer[Matches]:
    """Up to `limit` of each in the archive; none where the window holds everything."""
    if not past.reaches_beyond:
        return Answer(Matches([], []), past.without_archive())
    nodes, ids = set[str](), set[str]()

    with past.reading() as view:
        parts = [it for it in view.manifest.parts if it.first_time <= past.window.horizon]
        older = view.groups_of(parts or view.manifest.parts)
        (whole,) = view.groups_with([prefix])
        for groups in (whole[-_SCANNED_GROUPS // 8 :], older[-_SCANNED_GROUPS:]):
            for _, rows in view.read(groups):
                for side in ("source", "target") if TRANSFERS in rows else ():
                    nodes.update(_first(nodes_of(rows[TRANSFERS], side), prefix, limit))
                for table in rows.values():
                    ids.update(_first(ids_of(table), prefix, limit))
                    if prefix in _first(column(table, "tx"), prefix, 1):
                        ids.add(prefix)
            is_whole = prefix in ids or any(it.partition("@")[0] == prefix for it in nodes)
            if is_whole or prefix in nodes:
                break
        coverage = of_view(view)
        if len(older) > _SCANNED_GROUPS and not is_whole:
            unscanned = older[-_SCANNED_GROUPS - 1] // PART_GROUPS
            until = max(it.last_time for it in view.manifest.parts if it.number <= unscanned)
            coverage = coverage.lacking(f"up to {moment(until)}, only whole names are found")
    return Answer(Matches(sorted(nodes)[:limit], sorted(ids)[:limit]), coverage)


def _first(names: pa.Array, prefix: str, limit: int) -> list[str]:
    """The first few, in alphabetical order, of the distinct names with this beginning."""
    found = pc.unique(names.filter(pc.starts_with(names, prefix)))
    return found.take(pc.array_sort_indices(found)[:limit]).to_pylist()
