"""The synthetic stream as a function of its plan: any epoch's transactions, and the truth."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import msgspec
import numpy as np

from connectors.events import EventBatch, Kind
from connectors.sources.synthetic import groups
from connectors.sources.synthetic.layering import layering
from connectors.sources.synthetic.traffic import EPOCH_TRANSACTIONS, ordinary_traffic
from connectors.sources.synthetic.transactions import (
    HUBS,
    OUTSIDE,
    REGULARS,
    Array,
    Transactions,
    coins_of,
    names_of,
    some_hubs,
    some_regulars,
)

WATCHED = HUBS + REGULARS
_GROUP_NUMBERS = 1 << 56  # above those of ordinary traffic
_RANSOM_EVERY = 6  # groups
_LEAD_HOPS = 6  # before a group starts, for the ransom to reach it


class Plan(msgspec.Struct, frozen=True):
    """All that decides the stream."""

    seed: int
    per_second: float
    start_time: float
    hop_seconds: float
    group_seconds: float
    layering_every: int = 0  # groups; 0 for never


class _Group(NamedTuple):
    kind: groups.GroupKind
    members: Array
    start: float
    completed: float
    transactions: Transactions


class Stream:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._epoch_seconds = EPOCH_TRANSACTIONS / plan.per_second
        self._traffic = lru_cache(2)(self._make_traffic)
        self._group = lru_cache(256)(self._make_group)

    def epoch(self, number: int) -> EventBatch:
        """The transactions of one stretch of time, in order."""
        plan = self.plan
        begin, end = number * self._epoch_seconds, (number + 1) * self._epoch_seconds
        reach = (groups.LONGEST_HOPS + _LEAD_HOPS) * plan.hop_seconds
        first = max(0, math.floor((begin - reach) / plan.group_seconds))
        planted = [self._group(g).transactions for g in range(first, self._groups_before(end))]
        transactions = Transactions.concat(
            [self._traffic(number), self._traffic(number + 1), *planted]
        )
        inside = np.flatnonzero((transactions.time >= begin) & (transactions.time < end))
        transactions = transactions.take(
            inside[np.argsort(transactions.time[inside], kind="stable")]
        )
        return transactions._replace(time=self._dated(transactions.time)).batch(plan.seed)

    def truth(self, until: float) -> list[groups.Planted]:
        found = []
        for group in map(self._group, range(self._groups_before(until - self.plan.start_time))):
            start, completed = self._dated(np.array([group.start, group.completed])).tolist()
            if start <= until:
                members = tuple(self.names(group.members))
                found.append(groups.Planted(group.kind, members, start, completed))
        return found

    def names(self, addresses: Array) -> list[str]:
        return names_of(self.plan.seed, addresses).to_pylist()

    def _dated(self, seconds: Array) -> Array:
        return np.round(self.plan.start_time + seconds, 3)

    def _groups_before(self, seconds: float) -> int:
        return math.ceil(max(seconds, 0) / self.plan.group_seconds)

    def _make_traffic(self, epoch: int) -> Transactions:
        # Epoch 0 lies before the start, so that the stream begins at its full rate.
        transactions = ordinary_traffic(self.plan.seed, epoch)
        return transactions._replace(time=(transactions.time - 1) * self._epoch_seconds)

    def _make_group(self, number: int) -> _Group:
        plan, random = self.plan, np.random.default_rng([self.plan.seed, 1, number])
        kind = groups.GROUP_KINDS[number % len(groups.GROUP_KINDS)]
        size = int(random.integers(groups.SMALLEST, groups.LARGEST + 1)) if number else 6
        script = groups.script(random, kind, size)
        fresh = _GROUP_NUMBERS + (number << 10) + np.arange(1 << 10)
        cast = np.append(fresh[:size], some_regulars(random, script.outsiders))
        has_ransom = number % _RANSOM_EVERY == 0
        ransom = (
            _ransom(random, fresh[size], fresh[0], fresh[len(script.source) :])
            if has_ransom
            else None
        )
        own = _scripted(script, cast, fresh, chained=kind != "dense")
        if ransom and kind != "dense":
            own.inputs[0] = ransom.outputs[-1]
        transactions = Transactions.concat([own, ransom]) if ransom else own
        begin, scale = number * plan.group_seconds, random.lognormal(0, 1)
        transactions.inputs["value"] *= scale
        transactions.outputs["value"] *= scale
        if plan.layering_every and number % plan.layering_every == 1:
            transactions = Transactions.concat([transactions, layering(random, fresh[-64:])])
        transactions = transactions._replace(time=begin + transactions.time * plan.hop_seconds)
        completed = begin + (script.completed + _LEAD_HOPS) * plan.hop_seconds
        return _Group(
            kind, fresh[:size], begin + _LEAD_HOPS * plan.hop_seconds, completed, transactions
        )


def _scripted(script: groups.Script, cast: Array, numbers: Array, chained: bool) -> Transactions:
    """One input and one output each, with times in hops.

    If `chained`, each transfer between members spends the one before it, and its loss is the fee.
    """
    count = len(script.source)
    numbers, ones = numbers[:count], np.ones(count, np.int64)
    outputs = coins_of(cast[script.target], script.weight, numbers)
    inputs = coins_of(cast[script.source], script.weight, OUTSIDE + numbers)
    if chained:
        hops = count - script.outsiders
        inputs[1:hops] = outputs[: hops - 1]
    time, kind = script.time + _LEAD_HOPS, ones * Kind.TRANSACTION
    return Transactions(numbers, time, kind, ones, ones, inputs, outputs)


def _ransom(random: np.random.Generator, mule: int, ring: int, numbers: Array) -> Transactions:
    """Three victims pay the watched address. A mule takes it to an exchange and to the ring."""
    numbers = numbers[:_LEAD_HOPS]
    victims = coins_of(some_regulars(random, 3), np.full(3, 0.5), OUTSIDE + numbers[:3])
    outputs = coins_of(
        np.array([WATCHED, WATCHED, WATCHED, mule, mule, *some_hubs(random, 1), ring]),
        np.array([0.5, 0.5, 0.5, 0.5, 1.0, 0.5, 1.0]),
        numbers[[0, 1, 2, 3, 3, 4, 5]],
        np.array([0, 0, 0, 0, 1, 0, 0]),
    )
    return Transactions(
        numbers,
        np.arange(_LEAD_HOPS) + 0.5,
        np.full(_LEAD_HOPS, Kind.TRANSACTION),
        np.array([1, 1, 1, 3, 1, 1]),
        np.array([1, 1, 1, 2, 1, 1]),
        np.append(victims, outputs[:5]),
        outputs,
    )
