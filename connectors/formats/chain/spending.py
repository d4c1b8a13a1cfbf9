"""What spends what: parents before their spenders, and the names and amounts of bare inputs."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import msgspec
import numpy as np

from connectors.arrays import Array, byte_lengths, strings, to_arrow, to_numpy
from connectors.coins import ALIAS_PREFIX, CoinColumns, owners
from connectors.events import EventBatch
from connectors.formats.bitcoin.edges import with_edges
from connectors.formats.chain.outputs import RecentOutputs, SavedOutputs

UNRESOLVED_INPUTS = (
    "transaction inputs name no address and spend no output seen earlier, so their edges are "
    "missing; export with `bitcoin-cli getblock HASH 3`, or run `bitcoinetl enrich_transactions`"
)


class SavedSpending(msgspec.Struct, array_like=True):
    """A `Spending` as a source's position holds it."""

    outputs: SavedOutputs
    aliases: dict[str, str] = {}


class Spending:
    """Reads the batches of one chain, in order, and remembers their latest outputs."""

    def __init__(self, remembered_outputs: int) -> None:
        self._capacity = remembered_outputs
        self._outputs = RecentOutputs(remembered_outputs)
        self._aliases: dict[str, str] = {}  # the id of each

    def settle(self, batch: EventBatch) -> EventBatch:
        """The batch in spend order, its inputs resolved; `unresolved` counts those that are not."""
        if batch.coins is None or not len(batch):
            return batch
        batch = _in_spend_order(self._without_aliases(batch, batch.coins))
        assert batch.coins is not None
        if batch.coins.inputs.unresolved.any():
            batch = self._resolved(batch, batch.coins)
        else:
            self.remember(batch)
        assert batch.coins is not None
        inputs = batch.coins.inputs
        unknown = (byte_lengths(inputs.name) == 0) | (inputs.satoshi < 0)
        return replace(batch, unresolved=int(np.count_nonzero(unknown)))

    def remember(self, batch: EventBatch) -> None:
        """Let later inputs be resolved from the batch's outputs."""
        if batch.coins and len(batch.coins.outputs.name):
            self._outputs.add(batch.id, batch.coins.outputs)

    def saved(self) -> SavedSpending:
        """All that `load` needs to go on from here."""
        return SavedSpending(self._outputs.saved(), self._aliases)

    def load(self, saved: SavedSpending) -> None:
        """Go on from what `saved` gave."""
        self._outputs.load(saved.outputs)
        self._aliases = saved.aliases

    def _without_aliases(self, batch: EventBatch, coins: CoinColumns) -> EventBatch:
        if not coins.alias.any():
            return batch
        known = self._aliases
        for alias, id in zip(coins.alias.tolist(), batch.id.to_pylist(), strict=True):
            if alias:
                known[f"{ALIAS_PREFIX}{alias}"] = id
        txid = strings([known.get(name, name) for name in coins.inputs.txid.to_pylist()])
        if len(known) > 1.1 * self._capacity:
            self._aliases = dict([*known.items()][len(known) - self._capacity :])
        return replace(batch, coins=coins._replace(inputs=coins.inputs._replace(txid=txid)))

    def _resolved(self, batch: EventBatch, coins: CoinColumns) -> EventBatch:
        inputs, found = coins.inputs, []
        wanted = np.flatnonzero(inputs.unresolved)
        columns = wanted.tolist(), inputs.txid.take(to_arrow(wanted)).to_pylist()
        lookups = zip(*columns, inputs.vout[wanted].tolist(), strict=True)
        counts = np.bincount(owners(inputs)[wanted], minlength=len(batch)).tolist()
        names, satoshi = inputs.name.to_pylist(), inputs.satoshi.copy()
        for record in self._outputs.add_one_by_one(batch.id, coins.outputs):
            for _ in range(counts[record]):
                at, txid, vout = next(lookups)
                if output := self._outputs.find(txid, vout):
                    names[at], satoshi[at] = output
                    found.append(at)
        if not found:
            return batch
        unresolved = inputs.unresolved.copy()
        unresolved[found] = False
        inputs = inputs._replace(name=strings(names), satoshi=satoshi, unresolved=unresolved)
        batch = replace(batch, coins=coins._replace(inputs=inputs))
        changed = np.unique(owners(inputs)[found])
        order = np.arange(len(batch))
        order[changed] = len(batch) + np.arange(len(changed))
        return EventBatch.concat([batch, with_edges(batch.take(changed))]).take(order)


def _in_spend_order(batch: EventBatch) -> EventBatch:
    """Within each block, and each run of records without a height, parents go first."""
    import pyarrow.compute as pc

    height = batch.height
    other_block = (height[1:] != height[:-1]) | (batch.block[1:] != batch.block[:-1]) & (
        height[1:] >= 0
    )
    group = np.append(0, np.cumsum(other_block))
    # Where a block's transactions have times of their own, those give the order to start from.
    if ((batch.time[1:] < batch.time[:-1]) & ~other_block & (height[1:] >= 0)).any():
        batch = batch.take(np.lexsort((np.where(height >= 0, batch.time, 0), group)))
    assert batch.coins is not None
    # The last record with an id is found: an earlier one may be in a block that was left since.
    ids = batch.id.take(to_arrow(np.arange(len(batch))[::-1]))
    found = pc.index_in(batch.coins.inputs.txid, value_set=ids)
    child = owners(batch.coins.inputs)[to_numpy(found.is_valid(), np.bool_)]
    parent = len(batch) - 1 - to_numpy(found.drop_null(), np.int32)
    together = group[child] == group[parent]
    if not (together & (parent > child)).any():
        return batch
    return batch.take(_parents_first(len(batch), child[together], parent[together]))


def _parents_first(count: int, child: Array, parent: Array) -> Array:
    """The records in their order, except that each is preceded by its ancestors."""
    parents = defaultdict(list)
    for record, spent in zip(child.tolist(), parent.tolist(), strict=True):
        parents[record].append(spent)
    order, seen = [], [False] * count
    for first in range(count):
        stack = [] if seen[first] else [first]
        seen[first] = True
        while stack:
            if waiting := parents.get(stack[-1]):
                if not seen[spent := waiting.pop()]:
                    seen[spent] = True
                    stack.append(spent)
            else:
                order.append(stack.pop())
    return np.array(order)
