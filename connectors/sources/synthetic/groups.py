"""What is planted in the stream: rings, dense groups, ransoms and laundered thefts.

Times are in hops, the usual time from one of a group's transfers to the next.
"""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np

from connectors.arrays import Array
from connectors.events import Kind
from connectors.sources.synthetic.transactions import (
    HUBS,
    OUTSIDE,
    REGULARS,
    Transactions,
    coins_of,
    some_hubs,
    some_regulars,
)

GroupKind = Literal["ring", "cycle", "dense"]
GROUP_KINDS: tuple[GroupKind, ...] = ("ring", "cycle", "dense")
SMALLEST, LARGEST = 4, 15
LONGEST_HOPS = 1.5 * LARGEST * (LARGEST - 1)  # no group lasts longer
LEAD_HOPS = 6  # before a group starts, for a ransom to reach it
WATCHED = HUBS + REGULARS  # the number of the address that collects the ransoms
DEPOSIT_EVERY = 12  # groups

_GROUP_NUMBERS = 1 << 56  # above those of ordinary traffic
_RANSOM_EVERY = 6  # groups
_SPLITS = (3, 2, 2)  # into how many parts each layer divides a coin
_HAUL_BTC = 120.0
_FEE_SHARE = 0.0002
_LAYER_HOPS = 4.0


class Planted(NamedTuple):
    """The truth about one group. A `cycle` is a ring of one lap."""

    kind: GroupKind
    members: tuple[str, ...]
    start: float
    completed: float  # the time of its last transfer between members


class Script(NamedTuple):
    """A group's transfers. Members are numbered from 0, and outsiders go on from there."""

    source: Array
    target: Array
    weight: Array  # about 1
    time: Array  # in hops from the start
    completed: float
    outsiders: int


class Group(NamedTuple):
    """A group as it is planted. Its own transfers start at `LEAD_HOPS`."""

    kind: GroupKind
    members: Array
    completed: float
    transactions: Transactions


def planted_group(seed: int, number: int, *, with_theft: bool, with_deposit: bool = False) -> Group:
    """The stream's group of this number. Every sixth is fed by a ransom.

    `with_deposit`, a part of every other ransom is paid to `deposit_address(number)`.
    """
    random = np.random.default_rng([seed, 1, number])
    kind = GROUP_KINDS[number % len(GROUP_KINDS)]
    size = int(random.integers(SMALLEST, LARGEST + 1)) if number else 6
    transfers = script(random, kind, size)
    fresh = _GROUP_NUMBERS + (number << 10) + np.arange(1 << 10)
    cast = np.append(fresh[:size], some_regulars(random, transfers.outsiders))
    transactions = _scripted(transfers, cast, fresh, chained=kind != "dense")
    if number % _RANSOM_EVERY == 0:
        ransom = _ransom(random, fresh[size], fresh[0], fresh[len(transfers.source) :])
        if with_deposit and number % DEPOSIT_EVERY == 0:
            ransom.outputs["owner"][-2] = deposit_address(number)
        if kind != "dense":
            transactions.inputs[0] = ransom.outputs[-1]
        transactions = Transactions.concat([transactions, ransom])
    scale = random.lognormal(0, 1)
    transactions.inputs["value"] *= scale
    transactions.outputs["value"] *= scale
    if with_theft:
        transactions = Transactions.concat([transactions, _theft(random, fresh[-64:])])
    return Group(kind, fresh[:size], transfers.completed + LEAD_HOPS, transactions)


def deposit_address(group: Any) -> Any:
    """The number of an address that nothing else in the group uses; likewise for an array."""
    return _GROUP_NUMBERS + (group << 10) + 900


def script(random: np.random.Generator, kind: GroupKind, size: int) -> Script:
    """A ring loses up to 3% a hop. Each member has 0 to 2 transfers to or from outsiders."""
    weight: Array
    if kind == "dense":
        source, target = _dense_pairs(random, size)
        weight = random.lognormal(0, 0.5, len(source))
    else:
        source = np.tile(np.arange(size), 1 if kind == "cycle" else random.integers(3, 7))
        target = (source + 1) % size
        weight = np.cumprod(1 - random.uniform(0, 0.03, len(source)))
    time = np.cumsum(random.uniform(0.5, 1.5, len(source)))
    member = np.arange(size).repeat(random.integers(0, 3, size))
    outsider, pays = size + np.arange(len(member)), random.random(len(member)) < 0.5
    return Script(
        np.append(source, np.where(pays, member, outsider)),
        np.append(target, np.where(pays, outsider, member)),
        np.append(weight, random.lognormal(-1.5, 1, len(member))),
        np.append(time, random.uniform(0, time[-1], len(member))),
        float(time[-1]),
        len(member),
    )


def _dense_pairs(random: np.random.Generator, size: int) -> tuple[Array, Array]:
    """Each member pays 40 to 80% of the others, is paid, and deals with half of them or more."""
    while True:
        pays = random.random((size, size)) < random.uniform(0.4, 0.8)
        np.fill_diagonal(pays, False)
        partners = (pays | pays.T).sum(axis=1)
        if pays.any(axis=0).all() and pays.any(axis=1).all() and 2 * partners.min() >= size:
            source, target = random.permutation(np.argwhere(pays)).T
            return source, target


def _scripted(script: Script, cast: Array, numbers: Array, chained: bool) -> Transactions:
    """One input and one output each.

    If `chained`, each transfer between members spends the one before it, and its loss is the fee.
    """
    count = len(script.source)
    numbers, ones = numbers[:count], np.ones(count, np.int64)
    outputs = coins_of(cast[script.target], script.weight, numbers)
    inputs = coins_of(cast[script.source], script.weight, OUTSIDE + numbers)
    if chained:
        hops = count - script.outsiders
        inputs[1:hops] = outputs[: hops - 1]
    time, kind = script.time + LEAD_HOPS, ones * Kind.TRANSACTION
    return Transactions(numbers, time, kind, ones, ones, inputs, outputs)


def _ransom(random: np.random.Generator, mule: int, ring: int, numbers: Array) -> Transactions:
    """Three victims pay the watched address. A mule takes it to an exchange and to the ring."""
    numbers = numbers[:LEAD_HOPS]
    victims = coins_of(some_regulars(random, 3), np.full(3, 0.5), OUTSIDE + numbers[:3])
    outputs = coins_of(
        np.array([WATCHED, WATCHED, WATCHED, mule, mule, *some_hubs(random, 1), ring]),
        np.array([0.5, 0.5, 0.5, 0.5, 1.0, 0.5, 1.0]),
        numbers[[0, 1, 2, 3, 3, 4, 5]],
        np.array([0, 0, 0, 0, 1, 0, 0]),
    )
    return Transactions(
        numbers,
        np.arange(LEAD_HOPS) + 0.5,
        np.full(LEAD_HOPS, Kind.TRANSACTION),
        np.array([1, 1, 1, 3, 1, 1]),
        np.array([1, 1, 1, 2, 1, 1]),
        np.append(victims, outputs[:5]),
        outputs,
    )


def _theft(random: np.random.Generator, fresh: Array) -> Transactions:
    """A theft that is split over three layers of new addresses, and cashed out at exchanges.

    `fresh` holds 64 unused numbers, each for an address and the transaction that it makes.
    """
    coins = coins_of(
        fresh[:1], np.array([_HAUL_BTC * random.lognormal(0, 0.3)]), OUTSIDE + fresh[:1]
    )
    layers, used = [], 1
    for depth, parts in enumerate((*_SPLITS, 1)):
        count, numbers = len(coins), coins["owner"]
        shares = random.uniform(1, 2, (count, parts))
        shares *= (1 - _FEE_SHARE) / shares.sum(axis=1, keepdims=True)
        payees = fresh[used : used + count * parts] if parts > 1 else some_hubs(random, count)
        values, ones = (shares * coins["value"][:, None]).ravel(), np.ones(count, int)
        outputs = coins_of(payees, values, numbers.repeat(parts), np.tile(np.arange(parts), count))
        time = _LAYER_HOPS * (depth + random.random(count))
        kind = ones * Kind.TRANSACTION
        layers.append(Transactions(numbers, time, kind, ones, ones * parts, coins, outputs))
        coins, used = outputs, used + count * parts
    return Transactions.concat(layers)
