"""Keeping assets apart, or converting them: which get plain addresses, and in what unit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from msgspec import structs

from connectors.addresses import spelled
from connectors.arrays import Array, byte_lengths, joined, strings, to_arrow
from connectors.assets import COUNTERFEIT, AssetRecord, Standing, abridged, unit_without_symbol
from connectors.coins import CoinColumns
from connectors.counterfeits import Imitation, Imitations
from connectors.errors import InputError
from connectors.events import EventBatch, Kind
from connectors.formats.problems import quoted
from connectors.formats.rates import Rate, load_rates
from connectors.formats.settings import InputSettings
from connectors.known_tokens import KnownToken, known_token

UNNAMED = "unnamed"  # the asset of rows that name none, beside rows that do
# Anyone can make tokens without end. A stream's assets are also written to every checkpoint.
_REMEMBERED_IN_STREAMS, _REMEMBERED_IN_FILES = 2_000, 200_000
_LEAST_KNOWN_RATE = 1e-3  # a known token with a lower rate was given that of its smallest unit


class Asset(NamedTuple):
    """What a row of a ledger counts."""

    key: str = ""  # a token's contract, or a currency; "" where the ledger does not say
    symbol: str = ""
    is_token: bool = False
    is_native: bool = False  # the chain's own coin
    in_smallest_unit: bool = False  # for want of its decimals
    chain: str = ""
    decimals: int | None = None
    scaled: bool = False  # by the decimals that `known_tokens` has, as the ledger gave none


class _Naming(NamedTuple):
    asset: Asset  # as it first came
    suffix: str  # of its nodes' names; "" for the main asset, and for one that is converted to it
    record: AssetRecord
    rate: Rate | None = None


_KEYLESS = _Naming(Asset(), "", AssetRecord())


class AssetNames:
    """Decides once for each asset of a stream, and holds to it.

    The main asset is the one that `input.token` names; else the chain's coin or the only currency
    in a file's first rows, or a lone file's only token; in messages, the first that is no token.
    Assets on another chain than the first one named have that chain in their name.
    """

    def __init__(
        self, settings: InputSettings, note: Callable[[str], None], warn: Callable[[str], None]
    ) -> None:
        self.main = ""  # the name of the main asset, in lower case
        self.first_chain = ""
        self._only, self._note, self._warn = _folded(settings.token), note, warn
        self._rates = load_rates(settings.rates, settings.date_order) if settings.rates else {}
        self._listed = {self._only, *self._rates, *(_folded(t.contract) for t in settings.tokens)}
        self._own_symbols = {_folded(it.contract) for it in settings.tokens if it.symbol}
        self._imitations = Imitations()
        self._namings: dict[str, _Naming] = {}  # by name in lower case, in the order of arrival
        self._last_used: dict[str, int] = {}
        self._batches = 0
        self._symbols: Counter[tuple[str, str]] = Counter()  # assets by chain and symbol
        self._main_unit = next(
            (it.name for it in self._rates.values() if (it.worth == 1).all()), ""
        )

    def seen(self) -> list[Asset]:
        """The assets that it remembers, in the order in which they came."""
        return [naming.asset for naming in self._namings.values()]

    def first_seen(self, key: str, chain: str) -> Asset | None:
        """The asset as it first came, if it is remembered."""
        naming = self._namings.get(_folded(self._name(Asset(key, chain=chain))))
        return naming.asset if naming else None

    def restore(self, main: str, first_chain: str, seen: Sequence[Asset]) -> None:
        """Go on from an earlier run, so that a token which comes now cannot pass for the first."""
        self.main, self.first_chain = "" if self._rates else main, first_chain
        self._meet([*filter(self._is_wanted, seen)], lone=False, streaming=True)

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
        if not any(asset.key or asset.chain for asset in assets):
            return batch, None
        used, firsts = np.unique(codes, return_index=True)
        present = {code: assets[code] for code in used[np.argsort(firsts)].tolist()}
        chains = (asset.chain for asset in present.values() if asset.chain)
        self.first_chain = self.first_chain or next(chains, "")
        kept, wanted = None, [code for code in present if self._is_wanted(present[code])]
        if len(wanted) < len(present):
            kept = np.flatnonzero(np.isin(codes, wanted))
            batch, codes, present = batch.take(kept), codes[kept], {c: assets[c] for c in wanted}
        keyed = {code: asset for code, asset in present.items() if self._name(asset)}
        if not keyed:
            return batch, kept
        self._meet([*keyed.values()], lone and len(keyed) == len(present), streaming)
        namings = [_KEYLESS] * len(assets)
        for code, asset in keyed.items():
            namings[code] = self._naming(asset)
        self._forget_beyond(_REMEMBERED_IN_STREAMS if streaming else _REMEMBERED_IN_FILES)
        is_main = any(not namings[code].suffix for code in keyed)
        records = {namings[code].suffix: namings[code].record for code in keyed}
        if self._rates and is_main:  # many assets have become one
            records[""] = AssetRecord(self._main_unit)
        units = {name: it.unit for name, it in records.items() if name and not it.is_bare}
        batch = replace(
            batch,
            unit=self._main_unit if is_main else batch.unit * (not batch.coins),
            assets={**batch.assets, **units},
            asset_records=records,
        )
        return _renamed(_converted(batch, namings, codes, self._warn), namings, codes), kept

    def _other_chain(self, asset: Asset) -> str:
        return "" if asset.chain == self.first_chain else asset.chain

    def _name(self, asset: Asset) -> str:
        chain = self._other_chain(asset)
        return f"{chain}:{asset.key or UNNAMED}" if chain else asset.key

    def _symbol(self, asset: Asset) -> tuple[str, str]:
        return self._other_chain(asset), _folded(asset.symbol)

    def _is_wanted(self, asset: Asset) -> bool:
        """Anyone can give a token any symbol, so only a known one is chosen by that."""
        if not asset.key or self._only in ("", _folded(asset.key), _folded(self._name(asset))):
            return True
        if (known := self._known(asset)) and _folded(known.symbol) == self._only:
            return True
        if _folded(asset.symbol) == self._only:
            self._note(
                f"the token {quoted(asset.key)} only calls itself {quoted(asset.symbol)}, and is "
                "left out; to read it, give input.token its contract"
            )
        return False

    def _meet(self, assets: Sequence[Asset], lone: bool, streaming: bool) -> None:
        """Decide on those that are new. In a file, rivals for a symbol are all counted first."""
        new: dict[str, Asset] = {}
        self._batches += 1
        for asset in assets:
            self._last_used[name := _folded(self._name(asset))] = self._batches
            if name not in self._namings:
                new.setdefault(name, asset)
        if not self.main and not self._rates and new:
            self.main = self._main_among(new, lone, streaming)
        if not streaming:
            self._symbols.update(map(self._symbol, new.values()))
            for asset in new.values():
                self._learn_chain(asset)
        for name, asset in new.items():
            self._learn_chain(asset)
            self._symbols[self._symbol(asset)] += streaming
            self._namings[name] = self._decide(name, asset)

    def _learn_chain(self, asset: Asset) -> None:
        if asset.is_native:
            self._imitations.saw_coin(asset.key)
        elif asset.is_token:
            self._imitations.saw_contract(spelled(asset.key))

    def _known(self, asset: Asset) -> KnownToken | None:
        chain = asset.chain or self.first_chain
        return known_token(spelled(asset.key), chain) if asset.is_token else None

    def _is_listed(self, asset: Asset) -> bool:
        return not self._listed.isdisjoint(map(_folded, (asset.key, self._name(asset))))

    def _imitation(self, asset: Asset) -> Imitation:
        if not (asset.is_token and asset.symbol) or self._known(asset) or self._is_listed(asset):
            return ""
        chain = asset.chain or self.first_chain
        return self._imitations.judge(spelled(asset.key), asset.symbol, chain)

    def _standing(self, asset: Asset) -> Standing:
        if not asset.is_token:
            return "native"
        if self._known(asset):
            return "known"
        if self._is_listed(asset):
            return "listed"
        return "counterfeit" if self._imitation(asset) == "counterfeit" else "unknown"

    def _true_symbol(self, asset: Asset) -> str:
        """The user's, or else the table's, or else the one that the token claims."""
        known = None if _folded(asset.key) in self._own_symbols else self._known(asset)
        return known.symbol if known else asset.symbol

    def _main_among(self, new: Mapping[str, Asset], lone: bool, streaming: bool) -> str:
        coins = [name for name, it in new.items() if not (it.is_token or self._other_chain(it))]
        if streaming or self._only:
            found = list(new) if self._only else coins
        elif not self._namings and (len(coins) == 1 or (len(new) == 1 and lone)):
            found = coins or list(new)
        else:
            found = [name for name in coins if new[name].is_native]
        return found[0] if found else ""

    def _forget_beyond(self, most: int) -> None:
        """Keep the half that was used last. An asset with plain addresses is never forgotten."""
        if len(self._namings) > most:
            apart = [name for name, naming in self._namings.items() if naming.suffix]
            for name in sorted(apart, key=self._last_used.__getitem__)[: -most // 2]:
                self._symbols[self._symbol(self._namings.pop(name).asset)] -= 1
                del self._last_used[name]
            self._symbols = +self._symbols  # without its zeros

    def _decide(self, name: str, asset: Asset) -> _Naming:
        record = self._record(asset)
        if name == self.main:
            self._main_unit = record.unit
            return _Naming(asset, "", record)
        if self._rates and (rate := self._rate(name, asset)) is not None:
            return _Naming(asset, "", record, rate)
        if not self._rates:
            self._note(
                "different assets are never added, so each has its own nodes, named ADDRESS@ASSET; "
                "read one alone with --set input.token=ASSET, or all as one graph with "
                "--set input.rates=FILE"
            )
        return _Naming(asset, self._name(asset), record)

    def _record(self, asset: Asset) -> AssetRecord:
        unit, chain = self._unit(asset), self._other_chain(asset)
        known = self._known(asset)
        return AssetRecord(
            unit=f"{unit} on {chain}".lstrip() if chain else unit,
            chain=asset.chain or self.first_chain,
            contract=asset.key if asset.is_token else "",
            symbol=self._true_symbol(asset) if asset.is_token else unit,
            decimals=known.decimals if known and asset.decimals is None else asset.decimals,
            standing=self._standing(asset),
            scaled=asset.scaled,
        )

    def _unit(self, asset: Asset) -> str:
        if not asset.is_token:
            return "" if asset.key == UNNAMED else asset.key
        if not (symbol := self._true_symbol(asset)):
            return unit_without_symbol(asset.key)
        if not asset.symbol and asset.decimals is None and not asset.in_smallest_unit:
            return f"units of {symbol}"  # the ledger does not say which
        imitation, has_rival = self._imitation(asset), self._symbols[self._symbol(asset)] > 1
        if imitation or (has_rival and not self._known(asset)):
            symbol += f" ({abridged(asset.key)})"
        unit = f"smallest units of {symbol}" if asset.in_smallest_unit else symbol
        return COUNTERFEIT + unit if imitation == "counterfeit" else unit

    def _rate(self, name: str, asset: Asset) -> Rate | None:
        """Anyone can give a token a known symbol, so an unknown one must be alone with its own."""
        symbol, shown = _folded(asset.symbol), quoted(self._name(asset))
        if self._known(asset) and (asset.symbol or asset.decimals is not None):
            symbol = symbol if symbol in self._rates else _folded(self._true_symbol(asset))
        if given := self._rates.get(name) or self._rates.get(_folded(asset.key)):
            if asset.in_smallest_unit:
                self._warn(
                    f"the rate of {shown} is applied to its smallest unit, as its decimals are not "
                    "known; give them in input.tokens"
                )
            elif asset.scaled and given.worth.max() < _LEAST_KNOWN_RATE:
                self._warn(
                    f"the rate of {shown} looks like that of its smallest unit, but it is a known "
                    "token and is read in whole units; give the rate of one whole unit"
                )
            return given
        has_no_rival = self._symbols[self._symbol(asset)] == 1
        owns_symbol = self._known(asset) or (has_no_rival and not self._imitation(asset))
        if symbol in self._rates and owns_symbol and not asset.in_smallest_unit:
            rated = self._rates[symbol].name
            self._note(f"the rate of {rated} is applied to the token {self._name(asset)}")
            return self._rates[symbol]
        claim = f"{self._imitation(asset)} {self._true_symbol(asset)}".strip()
        self._warn(
            f"{shown}{f' ({claim})' * (asset.is_token and bool(claim))} has no rate in "
            "input.rates, so it is not converted and keeps nodes of its own, named ADDRESS@ASSET"
        )
        return None

    def _naming(self, asset: Asset) -> _Naming:
        name = self._name(asset)
        naming = self._namings[_folded(name)]
        if naming.asset.in_smallest_unit == asset.in_smallest_unit:
            return naming
        self._warn(
            f"{quoted(name)} comes both in whole units and in its smallest unit, which are "
            "kept apart; give its decimals in input.tokens"
        )
        scale = "smallest" if asset.in_smallest_unit else "whole"
        unit = f"{scale} {unit_without_symbol(asset.key)}"
        return _Naming(asset, f"{name}:{scale}", structs.replace(naming.record, unit=unit))


def _folded(key: str) -> str:
    return spelled(key).casefold()


def _converted(
    batch: EventBatch, namings: Sequence[_Naming], codes: Array, warn: Callable[[str], None]
) -> EventBatch:
    """The batch with each amount multiplied by its asset's rate at its time."""
    rated = {code: naming.rate for code, naming in enumerate(namings) if naming.rate}
    if not rated:
        return batch
    factors = np.ones(len(batch))
    for code, rate in rated.items():
        records = (codes == code) & (batch.kind != Kind.ATTRIBUTES)
        factors[records] = rate.at(batch.time[records], warn)
    batch = replace(batch, weight=batch.weight * np.repeat(factors, np.diff(batch.first_row)))
    if not batch.coins:
        return batch
    if not rated[0].is_fixed:  # the graph has one unit for all coins, which it counts in satoshi
        raise InputError(
            f"input.rates: {quoted(rated[0].name)} has dates, but transactions that spend coins "
            "can have only one rate; give it one without a date"
        )
    per_unit = batch.coins.per_unit / float(rated[0].worth[0])
    return replace(batch, coins=batch.coins._replace(per_unit=per_unit))


def _renamed(batch: EventBatch, namings: Sequence[_Naming], codes: Array) -> EventBatch:
    if batch.coins and namings[0].suffix:
        batch = replace(batch, coins=_coins_renamed(batch.coins, namings[0]))
    if not any(naming.suffix for naming in namings):
        return batch
    suffixes = strings([naming.suffix and f"@{naming.suffix}" for naming in namings])
    suffixes = suffixes.take(to_arrow(np.repeat(codes, np.diff(batch.first_row))))
    return replace(
        batch, source=joined(batch.source, suffixes), target=joined(batch.target, suffixes)
    )


def _coins_renamed(coins: CoinColumns, naming: _Naming) -> CoinColumns:
    """A batch of transactions is in one asset."""

    def renamed(names: pa.LargeStringArray) -> pa.LargeStringArray:
        suffixes = strings(["", naming.suffix and f"@{naming.suffix}"])
        return joined(names, suffixes.take(to_arrow(np.sign(byte_lengths(names)))))

    return coins._replace(
        inputs=coins.inputs._replace(name=renamed(coins.inputs.name)),
        outputs=coins.outputs._replace(name=renamed(coins.outputs.name)),
    )
