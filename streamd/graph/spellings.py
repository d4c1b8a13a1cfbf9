"""Finding a node by any spelling of its address.

Earlier releases named a node as the input spelled it, and alerts, exposure and communities in their
checkpoints refer to it by that name. So such a node keeps its former name, and its address's later
transfers are booked to it. Otherwise an upgrade would cut every trail of money in two.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pyarrow as pa

from connectors.addresses import same_owner, spelled_column
from connectors.arrays import strings
from streamd.graph.memory import pieces

if TYPE_CHECKING:
    from streamd.graph.contents import Contents

FormerNames = Mapping[str, str]  # of addresses and assets, by their one spelling


def former_names(names: pa.LargeStringArray) -> dict[str, str]:
    """Those among a checkpoint's names. If it holds an address in two spellings, the first wins."""
    former: dict[str, str] = {}
    for part in pieces(len(names)):
        if (new := spelled_column(old := names[part])) is not old:
            for stored, name in zip(old.to_pylist(), new.to_pylist(), strict=True):
                for before, now in zip(stored.split("@"), name.split("@"), strict=True):
                    former.setdefault(now, before)
    return {now: before for now, before in former.items() if now != before}


def as_stored(name: str, former: FormerNames) -> str:
    """The node's name for a name in its one spelling."""
    return "@".join(former.get(part, part) for part in name.split("@")) if former else name


def column_as_stored(names: pa.LargeStringArray, former: FormerNames) -> pa.LargeStringArray:
    """`as_stored` for a column. It costs nothing in a graph that has no former names."""
    if not former:
        return names
    distinct = names.dictionary_encode()
    stored = [as_stored(name, former) for name in distinct.dictionary.to_pylist()]
    return strings(stored).take(distinct.indices)


def possible_names(typed: str, former: FormerNames) -> list[str]:
    """The names that the node of an address may have; the first is the one that it would get."""
    names = [as_stored(name, former) for name in same_owner(typed)]
    return [name for name in dict.fromkeys((*names, typed)) if name] or [typed]


def node_named(graph: Contents, typed: str) -> str:
    """The name of the node that someone means: one in the window if there is one."""
    names = possible_names(typed, graph.former_names)
    if len(names) == 1:
        return names[0]
    with graph.lock:
        held = [name for name, node in zip(names, graph.find_all(names), strict=True) if node >= 0]
        if not held and graph.assets and len(same_owner(typed)) > 1:
            held = [name for name in names if graph.search(f"{name}@", 1)]
    return typed if typed in held else (held or names)[0]
