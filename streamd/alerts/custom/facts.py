"""What the kernels need to know of assets and of listed addresses. Each is looked up once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from connectors.addresses import spelled
from streamd.alerts.custom.layout import (
    LISTED,
    State,
    places_in,
    records_of,
    table_of,
    with_room,
)
from streamd.alerts.custom.settings import CustomSettings, categories_named
from streamd.alerts.rules.rule import RuleContext
from streamd.compute.kernels import Array
from streamd.graph.dust import ALWAYS_DUST, dust_amount
from streamd.graph.keys import keys_of, node_and_asset_keys
from streamd.graph.reading import Role
from streamd.tracing.categories import concept, concepts_of

_LAST_NUMBER = np.iinfo(np.uint16).max
_MOST_ASSETS = 100_000  # beyond this, what is known of strangers' tokens is forgotten
_REFRESH_TRANSFERS = 16_384  # at most, in a small window, between two looks at an asset's median
_SETTLING_TRANSFERS = 12  # of an asset; until then its median is taken as it comes
# A flood of dust pulls a median down to itself. So the one used here follows it only this fast.
_DOUBLING_SECONDS = 86_400.0


class Facts:
    """Each method returns the state with its tables brought up to date."""

    def __init__(self, context: RuleContext, rules: Sequence[CustomSettings]) -> None:
        self._context, self._rules = context, rules
        self._bits = {name: 1 << at for at, name in enumerate(categories_named(rules))}
        self._kinds: dict[tuple[bool, ...], int] = {}  # the rows of `admits`
        self._revision = -1
        self._listed = self._assets = 0  # at most so many records are in each table

    def mask_of(self, categories: Sequence[str]) -> int:
        return sum({self._bits[concept(name)] for name in categories})

    def begin(self, state: State) -> State:
        """Forget what followed from other rules. The medians stay."""
        assets = records_of(state.assets)
        assets = assets[assets["is_real"]]
        assets["is_resolved"], self._assets = False, len(assets)
        return state._replace(assets=table_of(assets))

    def follow_lists(self, state: State) -> State:
        """Forget what the lists said, if they have changed."""
        if (revision := self._context.watchlist.revision) == self._revision:
            return state
        self._revision, self._listed = revision, 0
        return state._replace(listed=table_of(np.zeros(0, LISTED)))

    def look_up(self, state: State, nodes: Array, now: float) -> State:
        """Enter what is missing about these nodes and their assets."""
        graph, nodes = self._context.graph, np.unique(nodes)
        node_keys, asset_keys = node_and_asset_keys(graph.keys, nodes)
        if self._assets > _MOST_ASSETS:
            state = self.begin(state)
        asset_keys, firsts = np.unique(asset_keys, return_index=True)
        assets = with_room(state.assets, self._assets + len(asset_keys))
        self._assets += int((assets["key"][places_in(assets, asset_keys)] == 0).sum())
        places = places_in(assets, asset_keys, claims=True)
        for place, name in zip(places.tolist(), graph.names(nodes[firsts]), strict=True):
            self._describe(asset := assets[place], name, now)
            if asset["is_real"] and not asset["number"]:
                asset["number"] = min(int(assets["number"].max()) + 1, _LAST_NUMBER)
        state = state._replace(assets=assets, admits=np.array([*self._kinds], np.bool_))
        is_listed = graph.has_role(nodes, Role.LISTED)
        if not (state.scalars[0]["uses_lists"] and is_listed.any()):
            return state
        names, node_keys = graph.names(nodes[is_listed]), node_keys[is_listed]
        self._listed += len(names)
        listed = with_room(state.listed, self._listed)
        places = places_in(listed, node_keys, claims=True)
        listed["categories"][places] = np.array([*map(self._categories_of, names)], np.uint64)
        customers = [*map(self._context.watchlist.customer_of, names)]
        # No address has this character, so no customer has the key of one.
        keys = keys_of(f"\0{customer}" for customer in customers)
        listed["customer"][places] = keys * np.array([*map(bool, customers)])
        return state._replace(listed=listed)

    def _describe(self, asset: Any, node: str, now: float) -> None:
        """Fill in the record of a node's asset."""
        graph = self._context.graph
        if not asset["is_resolved"]:
            record, name = graph.asset_record(node), graph.asset_of(node)
            # Anyone can make a token, and give it any symbol. That holds on every chain.
            is_doubtful = bool(name and record.contract) and record.standing == "unknown"
            is_doubtful = graph.is_forgeable(node) if record.is_forgeable else is_doubtful
            called = {name, record.contract} | (
                set() if is_doubtful else {record.symbol, record.unit}
            )
            called = {each.casefold() for each in called if each}
            admitted = tuple(
                any(spelled(each).casefold() in called for each in rule.assets)
                if rule.assets
                else not is_doubtful
                for rule in self._rules
            )
            asset["rules"] = self._kinds.setdefault(admitted, len(self._kinds))
            asset["is_real"], asset["is_resolved"] = any(admitted) or not is_doubtful, True
        if asset["is_real"] and (seen := int(asset["seen"])) >= asset["refresh_at"]:
            # A look at the median may read the whole window.
            longest = max(_REFRESH_TRANSFERS, graph.live_rows // 16)
            asset["refresh_at"] = seen + min(seen // 2 + 1, longest)
            _follow_median(asset, dust_amount(graph, node, 1.0), now)
        share = self._context.watchlist.settings.dust
        always = ALWAYS_DUST.get(graph.unit_of(node), 0.0) if share else 0.0
        asset["dust"] = max(share * asset["typical"], always)

    def _categories_of(self, name: str) -> int:
        lists = self._context.watchlist
        found = {each for tag in lists.tags_of(name) for each in concepts_of(tag)}
        found |= {"watched"} if lists.is_watched(name) else set()
        found |= {"risky"} if lists.is_risky(name) else set()
        found |= {"service"} if lists.is_service(name) else set()
        return sum(self._bits.get(each, 0) for each in found)


def sizes_of(entries: Array, assets: Array) -> Array:
    """Each entry's payment in its asset's median transfers, by which assets can be compared."""
    medians, known = np.ones(_LAST_NUMBER + 1), assets[assets["typical"] > 0]
    medians[known["number"]] = known["typical"]
    return entries["payment"] / medians[entries["asset"]]


def _follow_median(asset: Any, median: float, now: float) -> None:
    if not median:
        return
    if asset["typical"] and asset["seen"] >= _SETTLING_TRANSFERS:
        factor = math.exp2(min(abs(now - asset["typical_time"]) / _DOUBLING_SECONDS, 1000))
        median = min(
            max(median, float(asset["typical"]) / factor), float(asset["typical"]) * factor
        )
    asset["typical"], asset["typical_time"] = median, now
