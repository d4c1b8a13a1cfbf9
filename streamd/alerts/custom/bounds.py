"""What the custom rules forget when they hold more transfers or addresses than they may.

The smallest go first, so that no stranger can push out what matters by sending dust.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from typing import Literal

import numpy as np

from streamd.alerts.custom import layout
from streamd.alerts.custom.facts import sizes_of
from streamd.alerts.custom.layout import State, records_of, table_of
from streamd.alerts.custom.settings import CustomSettings
from streamd.compute.kernels import Array

Loss = Literal["transfers", "addresses", "late"]
Losses = Counter[tuple[str, Loss]]  # by the rule's name

_SPARE_SHARE = 0.1  # of `max_transfers`: entries older than `within`, kept for late payments
_KEPT_SHARE = 0.75  # of `max_addresses` after making room, so that this is seldom done


def entries_to_keep(
    state: State, rules: Mapping[str, CustomSettings], now: float, window: float, losses: Losses
) -> Array:
    """A flag for each entry in use, less the blank one. `window` is its length in seconds."""
    entries = state.entries[1 : state.scalars[0]["entries"]]
    owners, times = entries["rule"].copy(), entries["time"].copy()
    keep = entries["flags"] & layout.GONE == 0
    is_old = times <= now - state.rules["within"][owners]
    has_old = np.bincount(owners[is_old], minlength=len(rules)) > 0
    for number, (name, rule) in enumerate(rules.items()):
        if not (has_old[number] or state.rules["held"][number] > rule.max_transfers):
            continue
        own, start = np.flatnonzero(keep & (owners == number)), now - rule.within
        recent, spare = own[times[own] > start], own[times[own] <= start]
        if (excess := len(recent) - rule.max_transfers) > 0:
            sizes = sizes_of(entries[recent], state.assets)
            keep[recent[_smallest(excess, sizes, recent)]] = False
            losses[name, "transfers"] += excess
        # The window takes no record that is late enough to need these.
        keep[spare] = times[spare] > start - window
        spare = spare[keep[spare]]
        if (excess := len(spare) - int(_SPARE_SHARE * rule.max_transfers)) > 0:
            oldest, record = spare[_smallest(excess, times[spare], spare)], state.rules[number]
            keep[oldest] = False
            record["forgotten_until"] = max(record["forgotten_until"], times[oldest].max())
    return keep


def with_fewer_addresses(
    state: State, rules: Mapping[str, CustomSettings], now: float, losses: Losses
) -> State:
    """Make room among the addresses whose last activity the `dormant` rules remember."""
    scalars, addresses = state.scalars[0], records_of(state.addresses)
    rules = {name: rule for name, rule in rules.items() if rule.dormant}
    if all(rule.unseen_is_dormant for rule in rules.values()):
        longest = max(rule.dormant or 0.0 for rule in rules.values())
        is_asleep = addresses["last"] <= now - longest
        addresses = _without(state, addresses, np.flatnonzero(is_asleep))
    if (excess := len(addresses) - math.ceil(_KEPT_SHARE * scalars["max_addresses"])) > 0:
        smallest = _smallest(excess, addresses["size"], addresses["key"])
        addresses = _without(state, addresses, smallest)
        for name in rules:
            losses[name, "addresses"] += excess
    scalars["addresses"] = len(addresses)
    return state._replace(addresses=table_of(addresses))


def _without(state: State, addresses: Array, places: Array) -> Array:
    """An address that is forgotten must not pass for one that has been silent all along."""
    scalars = state.scalars[0]
    scalars["complete_since"] = addresses["last"][places].max(initial=scalars["complete_since"])
    return np.delete(addresses, places)


def _smallest(count: int, values: Array, tie_breakers: Array) -> Array:
    """The places of the `count` smallest values."""
    limit = np.partition(values, count - 1)[count - 1]
    below, equal = np.flatnonzero(values < limit), np.flatnonzero(values == limit)
    return np.append(below, equal[np.argsort(tie_breakers[equal])[: count - len(below)]])
