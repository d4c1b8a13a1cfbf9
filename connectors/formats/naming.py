"""Keeping assets apart, or converting them: which get plain addresses, and in what unit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from connectors.addresses import spelled
from connectors.arrays import Array, byte_lengths, strings, text_scalar, to_arrow
from connectors.assets import abridged, is_asset, unit_without_symbol
from connectors.coins import CoinColumns
from connectors.events import EventBatch, Kind
from connectors.formats.problems import quoted
from connectors.formats.rates import load_rates
from connectors.formats.settings import InputSettings

UNNAMED = "unnamed"  # the asset of rows that name none, beside rows that do


class Asset(NamedTuple):
    """What a row of a ledger counts."""

    key: str = ""  # a token's contract, or a currency; "" where the ledger does not say
    symbol: str = ""
    is_token: bool = False
    is_native: bool = False  # the chain's own coin
    in_smallest_unit: bool = False  # for want of its decimals


class _Naming(NamedTuple):
    suffix: str  # of its nodes' names; "" for the main asset
    unit: str
    rate: float = 1.0
    in_smallest_unit: bool = False


class AssetNames:
    """Decides once for each asset of a stream, and holds to it.

    The main asset is the one that `input.token` names; else the chain's coin or the only currency
    in a file's first rows, or a lone file's only token; in messages, the first that is no token.
    """

    def __init__(
        self, settings: InputSettings, note: Callable[[str], None], warn: Callable[[str], None]
    ) -> None:
        self.main = ""  # the key of the main asset, in lower case
        self._only, self._note, self._warn = _folded(settings.token), note, warn
        self._rates = load_rates(settings.rates) if settings.rates else {}
        self._rates_unit = next((name for name, rate in self._rates.values() if rate == 1), "")
        self._namings: dict[str, _Naming] = {}
        self._symbols: dict[str, set[str]] = {}  # the assets that go by each symbol
        self._main_unit = self._rates_unit

    def restore(self, main: str) -> None:
        """Go on with the main asset that an earlier run chose."""
        self.main = "" if self._rates else main

    def named(
        self,
        batch: EventBatch,
        assets: Sequence[Asset],
        codes: Array,
        *,
        lone: bool,
        streaming: bool,
    ) -> tuple[EventBatch, Array | None]:
        """The batch as the graph takes it, and the records kept if `input.token` left any out.

        Record `i` is in `assets[codes[i]]`. `lone` says that the input is one file.
        """
        if not any(asset.key for asset in assets):
            return batch, None
        kept = None
        if self._only and not (wanted := np.array([*map(self._is_wanted, assets)])[codes]).all():
            kept = np.flatnonzero(wanted)
            batch, codes = batch.take(kept), codes[kept]
        used, firsts = np.unique(codes, return_index=True)
        present = {code: assets[code] for code in used[np.argsort(firsts)].tolist()}
        if not any(asset.key for asset in present.values()):
            return batch, kept
        keyed = [asset for asset in present.values() if asset.key]
        self._meet(keyed, lone and len(keyed) == len(present), streaming)
        namings = [_Naming("", "")] * len(assets)
        for code, asset in present.items():
            namings[code] = self._naming(asset)
        is_main = any(not namings[code].suffix and asset.key for code, asset in present.items())
        batch = replace(batch, unit=self._main_unit if is_main else batch.unit * (not batch.coins))
        return _renamed(batch, namings, codes), kept

    def _is_wanted(self, asset: Asset) -> bool:
        return not asset.key or _folded(asset.key) == self._only

    def _meet(self, assets: Sequence[Asset], lone: bool, streaming: bool) -> None:
        new = {_folded(a.key): a for a in reversed(assets) if _folded(a.key) not in self._namings}
        new = dict(reversed(new.items()))
        for key, asset in new.items() if not streaming else ():
            self._symbols.setdefault(_folded(asset.symbol), set()).add(key)
        if not self.main and not self._rates and new:
            coins = [key for key in new if not new[key].is_token]
            if streaming or self._only:
                found = list(new) if self._only else coins
            elif not self._namings and (len(coins) == 1 or (len(new) == 1 and lone)):
                found = coins or list(new)
            else:
                found = [key for key in coins if new[key].is_native]
            self.main = found[0] if found else ""
        for key, asset in new.items():
            self._symbols.setdefault(_folded(asset.symbol), set()).add(key)
            self._namings[key] = self._decide(key, asset)

    def _decide(self, key: str, asset: Asset) -> _Naming:
        unit, smallest = self._unit(asset), asset.in_smallest_unit
        if key == self.main:
            self._main_unit = unit
            return _Naming("", unit, 1.0, smallest)
        if self._rates and (rate := self._rate(key, asset)) is not None:
            return _Naming("", unit, rate, smallest)
        if not self._rates:
            self._note(
                "different assets are never added, so each has its own nodes, named ADDRESS@ASSET; "
                "read one alone with --set input.token=ASSET, or all as one graph with "
                "--set input.rates=FILE"
            )
        return _Naming(asset.key, unit, 1.0, smallest)

    def _unit(self, asset: Asset) -> str:
        if not asset.is_token:
            return "" if asset.key == UNNAMED else asset.key
        if not asset.symbol:
            return unit_without_symbol(asset.key)
        symbol = asset.symbol
        if len(self._symbols[_folded(symbol)]) > 1:
            symbol += f" ({abridged(asset.key)})"
        return f"smallest units of {symbol}" if asset.in_smallest_unit else symbol

    def _rate(self, key: str, asset: Asset) -> float | None:
        """Anyone can give a token a known symbol, so that counts only while one token has it."""
        symbol, name = _folded(asset.symbol), quoted(asset.key)
        if key in self._rates:
            if asset.in_smallest_unit:
                self._warn(
                    f"the rate of {name} is applied to its smallest unit, as its decimals are not "
                    "known; give them in input.tokens"
                )
            return self._rates[key][1]
        if symbol in self._rates and len(self._symbols[symbol]) == 1 and not asset.in_smallest_unit:
            self._note(f"the rate of {asset.symbol} is applied to the token {asset.key}")
            return self._rates[symbol][1]
        self._warn(
            f"{name}{f' ({asset.symbol})' * (asset.is_token and bool(symbol))} has no rate in "
            "input.rates, so it is not converted and keeps nodes of its own, named ADDRESS@ASSET"
        )
        return None

    def _naming(self, asset: Asset) -> _Naming:
        if not asset.key:
            return _Naming("", "")
        naming = self._namings[_folded(asset.key)]
        if naming.in_smallest_unit == asset.in_smallest_unit:
            return naming
        self._warn(
            f"{quoted(asset.key)} comes both in whole units and in its smallest unit, which are "
            "kept apart; give its decimals in input.tokens"
        )
        scale = "smallest" if asset.in_smallest_unit else "whole"
        return _Naming(f"{asset.key}:{scale}", f"{scale} {unit_without_symbol(asset.key)}")


def _folded(key: str) -> str:
    return spelled(key).casefold()


def _renamed(batch: EventBatch, namings: Sequence[_Naming], codes: Array) -> EventBatch:
    sizes = np.diff(batch.first_row)
    rows = np.repeat(codes, sizes)
    rates = np.array([naming.rate for naming in namings])
    if (rates != 1).any():
        counts = np.repeat(batch.kind != Kind.ATTRIBUTES, sizes)
        batch = replace(batch, weight=np.where(counts, batch.weight * rates[rows], batch.weight))
    if batch.coins and (namings[0].suffix or namings[0].rate != 1):
        batch = replace(batch, coins=_coins_renamed(batch.coins, namings[0]))
    if not any(naming.suffix for naming in namings):
        return batch
    suffixes = strings([naming.suffix and f"@{naming.suffix}" for naming in namings])
    suffixes = suffixes.take(to_arrow(rows))
    return replace(
        batch,
        source=_joined(batch.source, suffixes),
        target=_joined(batch.target, suffixes),
        assets={**batch.assets}
        | {
            suffix: unit
            for suffix, unit, *_ in namings
            if suffix and not (is_asset(suffix, {}) and unit == unit_without_symbol(suffix))
        },
    )


def _coins_renamed(coins: CoinColumns, naming: _Naming) -> CoinColumns:
    """A batch of transactions is in one asset."""

    def renamed(names: pa.LargeStringArray) -> pa.LargeStringArray:
        suffixes = strings(["", naming.suffix and f"@{naming.suffix}"])
        return _joined(names, suffixes.take(to_arrow(np.sign(byte_lengths(names)))))

    return coins._replace(
        inputs=coins.inputs._replace(name=renamed(coins.inputs.name)),
        outputs=coins.outputs._replace(name=renamed(coins.outputs.name)),
        per_unit=coins.per_unit / naming.rate,
    )


def _joined(names: pa.LargeStringArray, suffixes: pa.LargeStringArray) -> pa.LargeStringArray:
    import pyarrow.compute as pc

    return pc.binary_join_element_wise(names, suffixes, text_scalar(""))
