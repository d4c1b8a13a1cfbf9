"""A theft that is split over three layers of fresh addresses, and cashed out at exchanges."""

from __future__ import annotations

import numpy as np

from connectors.events import Kind
from connectors.sources.synthetic.transactions import (
    OUTSIDE,
    Array,
    Transactions,
    coins_of,
    some_hubs,
)

_SPLITS = (3, 2, 2)  # into how many parts each layer divides a coin
_HAUL_BTC = 120.0
_FEE_SHARE = 0.0002
_LAYER_HOPS = 4.0


def layering(random: np.random.Generator, fresh: Array) -> Transactions:
    """`fresh` holds 64 unused numbers, each for an address and the transaction that it makes.

    Times are in hops.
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
        values, indices = (
            (shares * coins["value"][:, None]).ravel(),
            np.tile(np.arange(parts), count),
        )
        outputs, ones = (
            coins_of(payees, values, numbers.repeat(parts), indices),
            np.ones(count, int),
        )
        time = _LAYER_HOPS * (depth + random.random(count))
        kind = ones * Kind.TRANSACTION
        layers.append(Transactions(numbers, time, kind, ones, ones * parts, coins, outputs))
        coins, used = outputs, used + count * parts
    return Transactions.concat(layers)
