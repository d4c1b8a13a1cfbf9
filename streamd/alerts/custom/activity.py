"""When each address last paid or was paid more than dust, in any asset that is real."""

import math
from typing import Any

from streamd.alerts.custom.layout import State, place_in
from streamd.compute.kernels import Array, lean_kernel, step
from streamd.graph.keys import Keys, address_key, asset_key
from streamd.graph.reading import Adjacency, Log, is_edge, is_retained, row_at

_LOOK_BACK = 1000  # transfers of one node, among which a late one may hide the latest


@step
def moves_money(log: Log, row: int) -> bool:
    """Whether a row is a transfer of more than nothing, if only from a node to itself."""
    return (is_edge(log, row) or is_retained(log, row)) and log.weight[row] > 0


@step
def in_medians(asset: Any, amount: float) -> float:
    """An amount in a measure by which assets can be compared."""
    return amount / asset.typical if asset.typical > 0 else amount


@step
def idle_seconds(state: State, key: Any, time: float) -> float:
    """How long before `time` the address was last active; NaN if it is not known ever to be."""
    address = state.addresses[place_in(state.addresses, key)]
    return time - address.last if address.key != 0 and address.last > -math.inf else math.nan


@step
def note_activity(state: State, key: Any, time: float, size: float) -> None:
    scalars, address = state.scalars[0], state.addresses[place_in(state.addresses, key)]
    if address.key == 0:
        address.key, address.last, address.before = key, -math.inf, -math.inf
        scalars.addresses += 1
    if abs(time - address.last) >= scalars.pause:
        address.before = max(address.before, min(time, address.last))
    address.last, address.size = max(address.last, time), max(address.size, size)


@lean_kernel
def note_window(
    state: State, adjacency: Adjacency, log: Log, keys: Keys, nodes: Array, end: int
) -> None:
    """Note the activity that these nodes have in the log before the row `end`."""
    for number in nodes:
        node, noted = adjacency.nodes[number], 0
        asset = state.assets[place_in(state.assets, asset_key(keys, number))]
        key, rank = address_key(keys, number), node.size if asset.is_real else 0
        while rank > 0 and noted < _LOOK_BACK:
            rank -= 1
            row = row_at(adjacency, node, rank)
            if row < end and moves_money(log, row) and log.weight[row] > asset.dust:
                note_activity(state, key, log.time[row], 0.0)
                noted += 1
