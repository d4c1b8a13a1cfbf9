"""Pushing traced money from moment to moment, in the order of time."""

from typing import Any

from streamd.compute.kernels import Array, lean_kernel, step
from streamd.graph.layout import EDGE, RELAY, TRACKED, WATCHED, Adjacency, Log
from streamd.tracing.pooling.holders import add_holder, slot_of, start_flowing
from streamd.tracing.pooling.layout import AT_HUB, AT_LIMIT, AT_SERVICE, OPEN, Flow
from streamd.tracing.pooling.queue import dequeue, enqueue
from streamd.tracing.pooling.timeline import lay_out, moment_for, transfers_from

_MAX_VISITS = 64  # to one moment, by money that goes round within a timestamp
_NEGLIGIBLE = 1e-12  # of an origin's money


@step
def _deposit(flow: Flow, holder: Any, at: int, amount: float) -> None:
    """Have money wait at one of the holder's moments, or rest if there is none left."""
    negligible = amount <= _NEGLIGIBLE * flow.holders[holder.origin].received
    if negligible or not holder.first <= at < holder.stop:
        holder.held += amount
        return
    if flow.moments[at].waiting == 0:
        enqueue(flow, at)
    flow.moments[at].waiting += amount


@step
def _payee(flow: Flow, log: Log, holder: Any, row: int) -> int:
    """The node to which this transfer takes the holder's traced money, or -1."""
    tally = flow.tally[0]
    near, far = (log.target, log.source) if tally.backwards else (log.source, log.target)
    if log.state[row] != EDGE or near[row] != holder.node or not log.weight[row] > 0:
        return -1
    is_origin = flow.holders[holder.origin].node == holder.node
    if is_origin and (row < tally.first_row or log.time[row] < tally.since):
        return -1
    return far[row]


@step
def _paid_at(flow: Flow, log: Log, holder: Any, moment: Any) -> float:
    paid = 0.0
    for index in range(moment.first, moment.stop):
        row = flow.entries[index].row
        if _payee(flow, log, holder, row) >= 0:
            paid += log.weight[row]
    return paid


@step
def _send_out(flow: Flow, log: Log, origin: Any) -> None:
    """All that an origin pays is traced."""
    for at in range(origin.first, origin.stop):
        moment = flow.moments[at]
        moment.waiting = _paid_at(flow, log, origin, moment)
        origin.received += moment.waiting
        if moment.waiting > 0:
            enqueue(flow, at)


@lean_kernel
def _open(flow: Flow, adjacency: Adjacency, log: Log, number: int) -> None:
    """Lay out the transfers that a holder's money can take in this run, if it may go on."""
    tally, holder = flow.tally[0], flow.holders[number]
    node, is_origin = adjacency.nodes[holder.node], holder.origin == number
    was_flowing, room = holder.flowing, len(flow.entries) - tally.entries
    holder.opened, holder.first, holder.stop, holder.end = tally.run, 0, 0, OPEN
    count = node.size + 0
    if was_flowing:
        count = transfers_from(adjacency, holder.node, tally.first_row)
    elif is_origin and count > tally.hub_transfers:
        count = max(tally.hub_transfers, transfers_from(adjacency, holder.node, tally.first_row))
    if is_origin and count > room:
        count, tally.truncated = room, True
    if not is_origin and node.flags & tally.stop_flags:
        holder.end = AT_SERVICE
    elif count > tally.hub_transfers and not (is_origin or was_flowing or holder.relay):
        holder.end = AT_HUB
    elif count > room:
        holder.end, tally.truncated = AT_LIMIT, True
    elif not was_flowing and not start_flowing(flow, number):
        holder.end = AT_LIMIT
    else:
        lay_out(flow, adjacency, log, number, count)
        if is_origin:
            _send_out(flow, log, holder)
        elif was_flowing:
            held, holder.held = holder.held, 0.0
            _deposit(flow, holder, holder.first, held)


@step
def _came_through(holders: Array, payer: int, number: int) -> bool:
    while payer >= 0 and payer != number:
        payer = holders[payer].parent
    return payer >= 0


@step
def _credit(flow: Flow, payer: int, number: int, row: int, amount: float) -> None:
    """Count what a holder receives, and keep the path of the largest part."""
    tally, holder, source = flow.tally[0], flow.holders[number], flow.holders[payer]
    if holder.credited != tally.run:
        holder.credited, holder.hop = tally.run, -1
        flow.credited[tally.credited] = number
        tally.credited += 1
    if payer == holder.parent:  # on a second lap it pays more than it ever received
        amount = min(amount, max(0.0, source.received - holder.from_parent))
        holder.from_parent += amount
    elif amount > holder.largest:
        holder.from_parent = amount
    holder.received += amount
    if amount > holder.largest:
        hop = flow.hops[tally.hops]
        hop.row, hop.payer, hop.holder = row, payer, number
        hop.previous = source.hop if source.credited == tally.run else -1
        holder.largest, holder.parent, holder.hop = amount, payer, tally.hops
        holder.depth = source.depth + (0 if holder.relay else 1)
        tally.hops += 1


@step
def _pay(
    flow: Flow, adjacency: Adjacency, log: Log, payer: int, node: int, row: int, amount: float
) -> bool:
    """Hand traced money to a node. Returns whether it is followed there."""
    tally, source = flow.tally[0], flow.holders[payer]
    origin = flow.holders[source.origin]
    if node == origin.node:
        origin.held += amount
        return True
    slot = slot_of(flow, node, origin.node)
    number = flow.slots[slot] - 1
    is_new = number < 0
    if is_new and (source.depth == 0 or amount >= tally.min_share * origin.received):
        number = add_holder(flow, slot, node, source.origin)
    if number < 0:
        return False
    holder = flow.holders[number]
    holder.relay = adjacency.nodes[node].flags & RELAY != 0
    if is_new or not _came_through(flow.holders, payer, number):  # a second lap is no new money
        _credit(flow, payer, number, row, amount)
    if holder.opened != tally.run:
        _open(flow, adjacency, log, number)
    _deposit(flow, holder, moment_for(flow, holder, log.time[row]), amount)
    return True


@step
def _pass_through(flow: Flow, adjacency: Adjacency, log: Log, at: int) -> None:
    tally, moment = flow.tally[0], flow.moments[at]
    number = moment.holder + 0
    holder, amount = flow.holders[number], moment.waiting
    is_origin = holder.origin == number
    moment.waiting = 0.0
    moment.visits += 1
    spent = tally.passes + moment.stop - moment.first > len(flow.hops)
    if spent or holder.depth >= tally.max_hops or moment.visits > _MAX_VISITS:
        if is_origin:
            tally.unfollowed += amount
        else:
            holder.held, holder.end = holder.held + amount, AT_LIMIT
        tally.truncated |= spent
        return
    tally.passes += moment.stop - moment.first
    carried = amount * moment.carry
    left = amount - carried
    for index in range(moment.first, moment.stop):
        entry = flow.entries[index]
        node = _payee(flow, log, holder, entry.row)
        if node < 0:
            continue
        moved = log.weight[entry.row] * (1.0 if is_origin else amount / moment.pool)
        left -= moved
        if _pay(flow, adjacency, log, number, node, entry.row, moved):
            entry.moved += moved
        else:
            tally.unfollowed += moved
    if not is_origin:
        if left > 1e-9 * amount:  # followed backwards, it was the holder's own
            holder.held += left
        _deposit(flow, holder, at - 1 if tally.backwards else at + 1, carried)


@step
def _wake(flow: Flow, adjacency: Adjacency, log: Log, node: int, is_origin: bool) -> None:
    """Open the holders at a node that has new transfers."""
    if is_origin:
        slot = slot_of(flow, node, node)
        if flow.slots[slot] == 0:
            number = add_holder(flow, slot, node, -1)
            if number >= 0:
                _open(flow, adjacency, log, number)
    number = flow.flowing_at[node] - 1
    while number >= 0:
        if flow.holders[number].opened != flow.tally[0].run:
            _open(flow, adjacency, log, number)
        number = flow.holders[number].next - 1


@lean_kernel
def spread(flow: Flow, adjacency: Adjacency, log: Log, nodes: Array, origins: Array) -> None:
    """Follow money on from these nodes. Where `origins` is true, the node's own is traced."""
    tally = flow.tally[0]
    tally.run += 1
    tally.entries = tally.moments = tally.hops = tally.credited = tally.passes = 0
    tally.unfollowed, tally.truncated = 0.0, False
    for at in range(len(nodes)):
        _wake(flow, adjacency, log, nodes[at], origins[at])
    while tally.queued > 0:
        _pass_through(flow, adjacency, log, dequeue(flow))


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
