"""Pushing traced money from moment to moment, in the order of time."""

from typing import Any

from streamd.compute.kernels import Array, lean_kernel, step
from streamd.graph.layout import EDGE, RELAY, TRACKED, WATCHED, Adjacency, Log
from streamd.tracing.pooling.holders import add_holder, slot_of, start_flowing
from streamd.tracing.pooling.layout import AT_HUB, AT_LIMIT, AT_SERVICE, OPEN, Pools
from streamd.tracing.pooling.queue import dequeue, enqueue
from streamd.tracing.pooling.timeline import build_timeline, moment_for, transfers_from

_MAX_VISITS = 64  # to one moment, by money that goes round within a timestamp
_NEGLIGIBLE = 1e-12  # of an origin's money


@step
def _deposit(pools: Pools, holder: Any, at: int, amount: float) -> None:
    """Have money wait at one of the holder's moments, or rest if there is none left."""
    negligible = amount <= _NEGLIGIBLE * pools.holders[holder.origin].received
    if negligible or not holder.first <= at < holder.stop:
        holder.held += amount
        return
    if pools.moments[at].waiting == 0:
        enqueue(pools, at)
    pools.moments[at].waiting += amount


@step
def _payee(pools: Pools, log: Log, holder: Any, row: int) -> int:
    """The node to which this transfer takes the holder's traced money, or -1."""
    scalars = pools.scalars[0]
    near, far = (log.target, log.source) if scalars.backwards else (log.source, log.target)
    if log.state[row] != EDGE or near[row] != holder.node or not log.weight[row] > 0:
        return -1
    is_origin = pools.holders[holder.origin].node == holder.node
    if is_origin and (row < scalars.first_row or log.time[row] < scalars.since):
        return -1
    return far[row]


@step
def _paid_at(pools: Pools, log: Log, holder: Any, moment: Any) -> float:
    paid = 0.0
    for index in range(moment.first, moment.stop):
        row = pools.entries[index].row
        if _payee(pools, log, holder, row) >= 0:
            paid += log.weight[row]
    return paid


@step
def _send_out(pools: Pools, log: Log, origin: Any) -> None:
    """All that an origin pays is traced."""
    for at in range(origin.first, origin.stop):
        moment = pools.moments[at]
        moment.waiting = _paid_at(pools, log, origin, moment)
        origin.received += moment.waiting
        if moment.waiting > 0:
            enqueue(pools, at)


@lean_kernel
def _open(pools: Pools, adjacency: Adjacency, log: Log, number: int) -> None:
    """Lay out the transfers that a holder's money can take in this run, if it may go on."""
    scalars, holder = pools.scalars[0], pools.holders[number]
    node, is_origin = adjacency.nodes[holder.node], holder.origin == number
    was_flowing, room = holder.flowing, len(pools.entries) - scalars.entries
    holder.opened, holder.first, holder.stop, holder.end = scalars.run, 0, 0, OPEN
    count = node.size + 0
    if was_flowing:
        count = transfers_from(adjacency, holder.node, scalars.first_row)
    elif is_origin and count > scalars.hub_transfers:
        count = max(
            scalars.hub_transfers, transfers_from(adjacency, holder.node, scalars.first_row)
        )
    if is_origin and count > room:
        count, scalars.truncated = room, True
    if not is_origin and node.flags & scalars.stop_flags:
        holder.end = AT_SERVICE
    elif count > scalars.hub_transfers and not (is_origin or was_flowing or holder.relay):
        holder.end = AT_HUB
    elif count > room:
        holder.end, scalars.truncated = AT_LIMIT, True
    elif not was_flowing and not start_flowing(pools, number):
        holder.end = AT_LIMIT
    else:
        build_timeline(pools, adjacency, log, number, count)
        if is_origin:
            _send_out(pools, log, holder)
        elif was_flowing:
            held, holder.held = holder.held, 0.0
            _deposit(pools, holder, holder.first, held)


@step
def _is_on_path(holders: Array, payer: int, number: int) -> bool:
    while payer >= 0 and payer != number:
        payer = holders[payer].parent
    return payer >= 0


@step
def _credit(pools: Pools, payer: int, number: int, row: int, amount: float) -> None:
    """Count what a holder receives, and keep the path of the largest part."""
    scalars, holder, source = pools.scalars[0], pools.holders[number], pools.holders[payer]
    if holder.credited != scalars.run:
        holder.credited, holder.hop = scalars.run, -1
        pools.credited[scalars.credited] = number
        scalars.credited += 1
    if payer == holder.parent:  # on a second lap it pays more than it ever received
        amount = min(amount, max(0.0, source.received - holder.from_parent))
        holder.from_parent += amount
    elif amount > holder.largest:
        holder.from_parent = amount
    holder.received += amount
    if amount > holder.largest:
        hop = pools.hops[scalars.hops]
        hop.row, hop.payer, hop.holder = row, payer, number
        hop.previous = source.hop if source.credited == scalars.run else -1
        holder.largest, holder.parent, holder.hop = amount, payer, scalars.hops
        holder.depth = source.depth + (0 if holder.relay else 1)
        scalars.hops += 1


@step
def _pay(
    pools: Pools, adjacency: Adjacency, log: Log, payer: int, node: int, row: int, amount: float
) -> bool:
    """Hand traced money to a node. Returns whether it is followed there."""
    scalars, source = pools.scalars[0], pools.holders[payer]
    origin = pools.holders[source.origin]
    if node == origin.node:
        origin.held += amount
        return True
    slot = slot_of(pools, node, origin.node)
    number = pools.slots[slot] - 1
    is_new = number < 0
    if is_new and (source.depth == 0 or amount >= scalars.min_share * origin.received):
        number = add_holder(pools, slot, node, source.origin)
    if number < 0:
        return False
    holder = pools.holders[number]
    holder.relay = adjacency.nodes[node].flags & RELAY != 0
    if is_new or not _is_on_path(pools.holders, payer, number):  # a second lap is no new money
        _credit(pools, payer, number, row, amount)
    if holder.opened != scalars.run:
        _open(pools, adjacency, log, number)
    _deposit(pools, holder, moment_for(pools, holder, log.time[row]), amount)
    return True


@step
def _pass_through(pools: Pools, adjacency: Adjacency, log: Log, at: int) -> None:
    scalars, moment = pools.scalars[0], pools.moments[at]
    number = moment.holder + 0
    holder, amount = pools.holders[number], moment.waiting
    is_origin = holder.origin == number
    moment.waiting = 0.0
    moment.visits += 1
    spent = scalars.passes + moment.stop - moment.first > len(pools.hops)
    if spent or holder.depth >= scalars.max_hops or moment.visits > _MAX_VISITS:
        if is_origin:
            scalars.unfollowed += amount
        else:
            holder.held, holder.end = holder.held + amount, AT_LIMIT
        scalars.truncated |= spent
        return
    scalars.passes += moment.stop - moment.first
    carried = amount * moment.carry
    left = amount - carried
    for index in range(moment.first, moment.stop):
        entry = pools.entries[index]
        node = _payee(pools, log, holder, entry.row)
        if node < 0:
            continue
        moved = log.weight[entry.row] * (1.0 if is_origin else amount / moment.pool)
        left -= moved
        if _pay(pools, adjacency, log, number, node, entry.row, moved):
            entry.moved += moved
        else:
            scalars.unfollowed += moved
    if not is_origin:
        if left > 1e-9 * amount:  # followed backwards, it was the holder's own
            holder.held += left
        _deposit(pools, holder, at - 1 if scalars.backwards else at + 1, carried)


@step
def _open_holders_at(
    pools: Pools, adjacency: Adjacency, log: Log, node: int, is_origin: bool
) -> None:
    """Open the holders at a node that has new transfers."""
    if is_origin:
        slot = slot_of(pools, node, node)
        if pools.slots[slot] == 0:
            number = add_holder(pools, slot, node, -1)
            if number >= 0:
                _open(pools, adjacency, log, number)
    number = pools.flowing_at[node] - 1
    while number >= 0:
        if pools.holders[number].opened != pools.scalars[0].run:
            _open(pools, adjacency, log, number)
        number = pools.holders[number].next - 1


@lean_kernel
def propagate(pools: Pools, adjacency: Adjacency, log: Log, nodes: Array, origins: Array) -> None:
    """Follow money on from `nodes` (n,) int64, and leave the result in `pools`.

    Where `origins` (n,) bool is true, the node's own payments are traced.
    """
    scalars = pools.scalars[0]
    scalars.run += 1
    scalars.entries = scalars.moments = scalars.hops = scalars.credited = scalars.passes = 0
    scalars.unfollowed, scalars.truncated = 0.0, False
    for at in range(len(nodes)):
        _open_holders_at(pools, adjacency, log, nodes[at], origins[at])
    while scalars.queued > 0:
        _pass_through(pools, adjacency, log, dequeue(pools))


@step
def _is_followed(nodes: Array, flowing_at: Array, node: int) -> bool:
    flags = nodes[node].flags
    return flags & WATCHED != 0 or (flags & TRACKED != 0 and flowing_at[node] != 0)


@lean_kernel
def followed_rows(nodes: Array, flowing_at: Array, log: Log, first: int, found: Array) -> int:
    """Put in `found` those of the next `len(found)` rows that could move watched money."""
    count = 0
    for row in range(first, first + len(found)):
        if log.state[row] == EDGE and (
            _is_followed(nodes, flowing_at, log.source[row])
            or _is_followed(nodes, flowing_at, log.target[row])
        ):
            found[count] = row
            count += 1
    return count
