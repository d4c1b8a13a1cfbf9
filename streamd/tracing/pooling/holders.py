"""Finding holders: by node and origin, and the flowing ones by node."""

from streamd.compute.kernels import lean_kernel, step
from streamd.compute.randomness import below, draw
from streamd.tracing.pooling.layout import Pools

MAX_ORIGINS = 32  # whose money is followed on through one node


@step
def slot_of(pools: Pools, node: int, origin_node: int) -> int:
    """The slot that names this holder, or the empty one where it belongs."""
    slots, holders = pools.slots, pools.holders
    at = below(draw(node, origin_node), len(slots))
    while slots[at] != 0:
        holder = holders[slots[at] - 1]
        if holder.node == node and holders[holder.origin].node == origin_node:
            break
        at = (at + 1) % len(slots)
    return at


@step
def add_holder(pools: Pools, slot: int, node: int, origin: int) -> int:
    """Enter a holder, or return -1 if the table is full. An origin of -1 makes it one."""
    scalars = pools.scalars[0]
    number = scalars.holders
    if number == len(pools.holders):
        scalars.truncated = True
        return -1
    scalars.holders += 1
    pools.slots[slot] = number + 1
    holder = pools.holders[number]
    holder.node, holder.origin, holder.parent = node, number if origin < 0 else origin, -1
    return number


@step
def start_flowing(pools: Pools, number: int) -> bool:
    """Put a holder on its node's list, which is sorted so that a restart rebuilds the same one."""
    holders, node = pools.holders, pools.holders[number].node
    before, length, at = -1, 0, pools.flowing_at[node] - 1
    while at >= 0:
        before = at if at < number else before
        length, at = length + 1, holders[at].next - 1
    if length >= MAX_ORIGINS and holders[number].origin != number and not holders[number].flowing:
        return False
    if before < 0:
        holders[number].next, pools.flowing_at[node] = pools.flowing_at[node], number + 1
    else:
        holders[number].next, holders[before].next = holders[before].next, number + 1
    holders[number].flowing = True
    return True


@lean_kernel
def index_holders(pools: Pools) -> None:
    """Fill the empty `slots` and `flowing_at`."""
    for number in range(pools.scalars[0].holders):
        holder = pools.holders[number]
        pools.slots[slot_of(pools, holder.node, pools.holders[holder.origin].node)] = number + 1
        if holder.flowing:
            start_flowing(pools, number)
