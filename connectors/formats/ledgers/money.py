"""The amount of each row in whole units, and its asset."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from connectors.addresses import spelled
from connectors.arrays import Array
from connectors.assets import ZERO_ADDRESSES, chain_named
from connectors.formats.amounts import currency_of
from connectors.formats.checks import tidy_names
from connectors.formats.context import InputContext
from connectors.formats.currencies import SIGNS
from connectors.formats.ledgers.cells import Cells, as_text, is_empty, where, whole_number
from connectors.formats.ledgers.plan import Plan
from connectors.formats.naming import UNNAMED, Asset
from connectors.formats.problems import RecordError, quoted
from connectors.formats.roles import AMOUNTS, bare_name
from connectors.known_tokens import known_token
from connectors.wording import printable

Columns = Mapping[str, pa.Array]  # by role

_NOT_MONEY = ("weight", "w", "rating")  # an edge of a graph may leave these out
_NOTHING = frozenset(("", "null", "none", "nan", "n/a", "-"))
_NO_ASSET = _NOTHING | {"0x", "_", "native", *ZERO_ADDRESSES}
_CONTRACT = re.compile(r"0x[0-9a-f]{8,}.*|\S{26,}")
_UNSCALED = -1
_LONGEST_KEY, _LONGEST_SYMBOL = 200, 32


class Money(NamedTuple):
    """Row `i` moves `weight[i]` of `assets[codes[i]]`."""

    weight: Array
    assets: list[Asset]
    codes: Array


def money_of(
    columns: Columns, moved: Array, plan: Plan, cells: Cells, context: InputContext
) -> Money:
    """Only rows that the (n,) mask `moved` marks need an amount."""
    present = [role for role in AMOUNTS if role in columns]
    if len(present) == 2:
        columns = {**columns, **{role: _unfilled(columns[role], cells) for role in present}}
    empty = np.all([is_empty(columns[role]) for role in present] or [moved | True], axis=0)
    nft = np.zeros(len(moved), np.bool_)
    if "token_id" in columns:
        blank = (
            cells.mapped(columns["weight"], "0x".__eq__, False) if "weight" in columns else False
        )
        nft = ~is_empty(columns["token_id"]) & (empty | blank)
        if nft.any() and "weight" in columns:
            columns = {**columns, "weight": where(nft, "1", as_text(columns["weight"]))}
    assets, codes = _assets(columns, nft, plan, cells, context)
    assets, codes = _with_chain(columns, assets, codes, plan, cells)
    decimals = _decimals(columns, assets, codes, plan, cells, context)
    assets, decimals = _with_known_tokens(assets, codes, decimals, plan)
    read = [_amounts(columns[role], role, decimals, cells) for role in present]
    weight = read[0][0] if read else np.ones(len(moved))
    if present == ["amount_out"] or present == ["amount_in"]:
        weight = np.abs(weight)
    if len(read) == 2:
        weight = _either(read[0][0], read[1][0], plan, context)
    if read and not any(asset.key for asset in assets if not asset.is_native):
        assets, codes = _named_in_cells([text for _, text in read], assets, codes, cells)
        assets, codes = _with_chain(columns, assets, codes, plan, cells)
    if context.indivisible:
        nft |= np.array([a.key.casefold() in context.indivisible for a in assets])[codes]
    if plan.profile.amounts == "smallest":
        assets += [asset._replace(in_smallest_unit=asset.is_token) for asset in assets]
        codes = codes + len(assets) // 2 * ((decimals == _UNSCALED) & ~nft)
    if present and (missing := empty & moved & ~nft).any():
        _missing_amounts(missing, present, plan, cells, context)
    if present and (empty.any() or nft.any()):
        weight = np.where(empty | nft, 1.0, weight)
    return Money(weight, _with_decimals(assets, codes, decimals), codes)


def _with_chain(
    columns: Columns, assets: list[Asset], codes: Array, plan: Plan, cells: Cells
) -> tuple[list[Asset], Array]:
    """One asset on two chains becomes two."""
    if "chain" in columns:
        # In a bank's ledger a network is Visa or SWIFT, and money does pass from one to the other.
        only_known = "chain" not in plan.settled and "network" in bare_name(plan.column("chain"))
        chains, of_row = cells.each(
            columns["chain"], lambda text: chain_named(_cleaned(text), only_known), ""
        )
        pairs, codes = np.unique(codes.astype(np.int64) * len(chains) + of_row, return_inverse=True)
        places = (divmod(pair, len(chains)) for pair in pairs.tolist())
        assets = [assets[code]._replace(chain=chains[chain]) for code, chain in places]
    return assets, codes


def _with_known_tokens(
    assets: list[Asset], codes: Array, decimals: Array, plan: Plan
) -> tuple[list[Asset], Array]:
    """What the ledger leaves unsaid of a known token, if the layout tells the unit of amounts."""
    known = [it.is_token and known_token(spelled(it.key), it.chain) for it in assets]
    if plan.profile.amounts == "auto" or not any(known):
        return assets, decimals
    of_row = np.array([it.decimals if it else _UNSCALED for it in known], np.int64)[codes]
    lacking = (decimals == _UNSCALED) & (plan.profile.amounts == "smallest")
    scaled = np.bincount(codes[lacking], minlength=len(assets)) > 0
    assets = [
        asset._replace(symbol=asset.symbol or token.symbol, scaled=is_scaled) if token else asset
        for asset, token, is_scaled in zip(assets, known, scaled.tolist(), strict=True)
    ]
    return assets, np.where(lacking, of_row, decimals)


def _with_decimals(assets: list[Asset], codes: Array, decimals: Array) -> list[Asset]:
    if (decimals != _UNSCALED).any():
        first = np.full(len(assets), _UNSCALED)
        first[codes[::-1]] = decimals[::-1]
        given = (None if count == _UNSCALED else count for count in first.tolist())
        assets = [it._replace(decimals=count) for it, count in zip(assets, given, strict=True)]
    return assets


def _missing_amounts(
    rows: Array, roles: list[str], plan: Plan, cells: Cells, context: InputContext
) -> None:
    name = plan.column(roles[0])
    if plan.header and (bare_name(name) not in _NOT_MONEY or {"asset", "symbol"} & set(plan.roles)):
        cells.refuse(
            rows, f"the amount in {' and '.join(quoted(plan.column(r)) for r in roles)} is empty"
        )
    else:
        context.note("a row with an empty weight counts as 1")


def _amounts(
    column: pa.Array, role: str, decimals: Array, cells: Cells
) -> tuple[Array, pa.Array | None]:
    role = role.replace("_", " ")
    scaled = decimals != _UNSCALED
    if not scaled.any():
        return cells.numbers(column, role)
    if scaled.all():
        return cells.scaled(column, decimals, role), None
    text = as_text(column)
    others, _ = cells.numbers(where(scaled, "0", text), role)
    counted = cells.scaled(where(~scaled, "0", text), np.maximum(decimals, 0), role)
    return np.where(scaled, counted, others), None


def _unfilled(column: pa.Array, cells: Cells) -> pa.Array:
    """Empty where one side of a split amount only says that it has nothing."""
    text = as_text(column)
    return where(cells.mapped(text, lambda cell: cell.strip().lower() in _NOTHING, False), "", text)


def _either(received: Array, paid: Array, plan: Plan, context: InputContext) -> Array:
    """Of a split amount, the side that is filled; what was paid, if both are."""
    received, paid = (np.abs(np.where(np.isnan(side), 0.0, side)) for side in (received, paid))
    if "asset_in" not in plan.roles and ((paid > 0) & (received > 0) & (paid != received)).any():
        context.warn(
            f"some rows have different amounts in {quoted(plan.column('amount_in'))} and "
            f"{quoted(plan.column('amount_out'))}, and the latter is used; choose with "
            "--columns weight=COLUMN"
        )
    return np.where(paid > 0, paid, received)


def _assets(
    columns: Columns, nft: Array, plan: Plan, cells: Cells, context: InputContext
) -> tuple[list[Asset], Array]:
    roles = [role for role in ("asset", "symbol", "issuer", "asset_in") if role in columns]
    if not roles and not nft.any():
        return [_native(plan.profile.unit)], np.zeros(len(nft), np.int64)
    texts: dict[str, list[str]] = {}
    codes: dict[str, Array] = {}
    combined = nft.astype(np.int64)
    for role in roles:
        texts[role], codes[role] = cells.each(tidy_names(as_text(columns[role])), _cleaned, "")
        combined = np.unique(combined * len(texts[role]) + codes[role], return_inverse=True)[1]
    only_received = np.zeros(len(nft), np.bool_)
    if "asset_in" in columns and "amount_out" in columns:
        only_received = cells.mapped(
            columns["amount_out"], lambda text: not text.strip("0.,"), False
        )
    _, firsts, combined = np.unique(2 * combined + only_received, True, True)
    assets = []
    for row in firsts.tolist():
        found = {role: texts[role][codes[role][row]] for role in roles}
        if (other := found.pop("asset_in", "")) and (only_received[row] or not any(found.values())):
            found = {"symbol": other}
        assets.append(_asset(found, bool(nft[row]), plan, context))
    return assets, combined


def _cleaned(text: str) -> str:
    if len(text) > _LONGEST_KEY:
        raise RecordError(f"the asset's name is longer than {_LONGEST_KEY} characters")
    return (
        "" if text.lower() in _NO_ASSET or text in _NO_ASSET else printable(text).replace("@", "_")
    )


def _native(unit: str) -> Asset:
    return Asset(unit, unit, is_native=bool(unit))


def _asset(found: Mapping[str, str], is_nft: bool, plan: Plan, context: InputContext) -> Asset:
    name, symbol = found.get("asset", ""), found.get("symbol", "")
    key = name or symbol
    if issuer := found.get("issuer"):
        return Asset(f"{key}:{issuer}", key[:_LONGEST_SYMBOL], is_token=True)
    native = plan.profile.unit
    if _CONTRACT.fullmatch(key) or (name and symbol and name.casefold() != symbol.casefold()):
        token = context.tokens.get(key.casefold())
        symbol = token.symbol if token and token.symbol else symbol * bool(name)
        return Asset(key, symbol[:_LONGEST_SYMBOL], is_token=True)
    if is_nft:
        return Asset(f"NFT:{key}".rstrip(":"), key[:_LONGEST_SYMBOL] or "NFT", is_token=True)
    if not key or key.casefold() == native.casefold():
        return _native(native or UNNAMED)
    key = SIGNS.get(key, key.upper() if key.islower() else key)
    return Asset(key, key, is_native="asset" in found and not name)


def _named_in_cells(
    amounts: list[pa.Array | None], assets: list[Asset], codes: Array, cells: Cells
) -> tuple[list[Asset], Array]:
    """Amounts such as `1.5 ETH` and `$3` name their own assets."""
    for column in amounts:
        if column is not None:
            signs, of_row = cells.each(column, currency_of, "")
            units = [SIGNS.get(sign, sign) for sign in signs]
            distinct = [unit for unit in dict.fromkeys(units) if unit]
            numbers = {unit: len(assets) + at for at, unit in enumerate(distinct)}
            named = np.array([numbers.get(unit, -1) for unit in units], np.int64)[of_row]
            codes = np.where(named >= 0, named, codes)
            assets = [*assets, *(Asset(unit, unit) for unit in distinct)]
    return assets, codes


def _decimals(
    columns: Columns,
    assets: list[Asset],
    codes: Array,
    plan: Plan,
    cells: Cells,
    context: InputContext,
) -> Array:
    """For each row, how many digits its amount is to be shifted; `_UNSCALED` for none."""
    profile = plan.profile

    def declared(asset: Asset) -> int:
        token = context.tokens.get(asset.key.casefold())
        if token and token.decimals is not None and profile.amounts != "whole":
            return token.decimals
        in_unit = not profile.unit or asset.key == profile.unit
        return profile.decimals if profile.decimals and in_unit else _UNSCALED

    decimals = np.array([*map(declared, assets)], np.int64)[codes]
    if "decimals" not in columns:
        return decimals
    given = cells.mapped(columns["decimals"], _digits, _UNSCALED)
    if ((given == _UNSCALED) & (decimals == _UNSCALED)).any() and profile.amounts != "smallest":
        context.warn(
            f"the column {quoted(plan.column('decimals'))} is empty in some rows, whose amounts "
            "are taken as written; give their decimals in input.tokens"
        )
    return np.where(given == _UNSCALED, decimals, given)


def _digits(text: str) -> int:
    if text.strip().lower() in _NOTHING:
        return _UNSCALED
    try:
        if (count := whole_number(text)) <= 77:
            return count
    except RecordError:
        pass
    raise RecordError(f"{quoted(text)} is not a number of decimals")
