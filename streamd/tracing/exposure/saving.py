"""Holders and the journal in a checkpoint: by name, since node numbers do not survive a restart."""

from __future__ import annotations

from dataclasses import fields
from itertools import takewhile
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from streamd.compute.serialization import StateArrays, pack, unpack
from streamd.findings.records import Transfer
from streamd.graph.window import Graph
from streamd.tracing.exposure.holders import Holders
from streamd.tracing.exposure.journal import Journal, Move, steps_back
from streamd.tracing.propagation.layout import BY_POOLING, HOLDER, SAVED_FIELDS

# The fields of a Move after `previous`, in their order.
_Details = tuple[Any, ...]  # format 2 lacks the last ones
_details_of = attrgetter(*(field.name for field in fields(Move)[2:]))


class _Paths(msgspec.Struct, frozen=True):
    names: list[str]  # of each holder
    last: list[int]  # the last move of each holder's path, or -1
    transfers: list[Transfer]  # of each move
    previous: list[int]
    # Format 1 has none of the rest.
    details: list[_Details] = []
    journal: list[int] = []  # the moves that are in the journal; the others only lie on a path
    unspent: list[int] = []


def saved(holders: Holders, journal: Journal) -> StateArrays:
    """A column for each lasting field of the holders, and `paths` for all else."""
    paths, numbers = _Paths(list(holders.names), [], [], []), dict[Move | None, int]({None: -1})

    def number_of(last: Move | None) -> int:
        if last not in numbers:
            for move in reversed([*takewhile(lambda move: move not in numbers, steps_back(last))]):
                numbers[move] = len(paths.transfers)
                paths.transfers.append(move.transfer)
                paths.previous.append(numbers[move.previous])
                paths.details.append(_details_of(move))
        return numbers[last]

    for listed, by_name in ((paths.journal, journal.moves), (paths.unspent, journal.unspent)):
        listed.extend(number_of(move) for name in sorted(by_name) for move in by_name[name])
    paths.last.extend(map(number_of, holders.paths))
    columns = {name: holders.records[name].copy() for name in SAVED_FIELDS if name != "node"}
    return {"paths": pack(paths), **columns}


def load(arrays: StateArrays, graph: Graph, holders: Holders, journal: Journal) -> None:
    """Take up what `saved` gave, in an empty table and journal."""
    paths = unpack(arrays["paths"], _Paths)
    moves: dict[int, Move] = {}
    for number, transfer in enumerate(paths.transfers):
        details = paths.details[number] if paths.details else ()
        moves[number] = Move(transfer, moves.get(paths.previous[number]), *details)
    journal.add(moves[number] for number in paths.journal)
    journal.unspent.clear()
    for number in paths.unspent:
        journal.add_coin(moves[number])
    holders.tracked.add_nodes(nodes := graph.enter(paths.names))
    records = np.zeros(len(paths.names), HOLDER)
    records["node"], records["rules"] = nodes, BY_POOLING
    for name in SAVED_FIELDS:
        if name in arrays:
            records[name] = arrays[name]
    for name in {"received_local", "held_local"} - arrays.keys():  # nothing was swapped before 3
        records[name] = records[name.removesuffix("_local")]
    holders.fill(records, paths.names, [moves.get(number) for number in paths.last])
