"""What is known of an asset, and how a node's name tells its asset.

A stream's main asset has plain addresses. Every other asset has nodes of its own, named
`ADDRESS@ASSET`, so that no path, community or sum ever holds two assets. An asset on another
chain than the stream's first is named `CHAIN:ASSET`.
"""

from __future__ import annotations

import re
from collections.abc import Container
from typing import Literal

import msgspec

from connectors.known_tokens import known_token

# "native" is what a ledger names without a contract: a chain's own coin, or a currency. "listed" is
# a token whose contract the user has named, and "known" one in `known_tokens`. Any other token's
# symbol is only its maker's claim, and a "counterfeit" claims that of a known token or the coin.
Standing = Literal["native", "listed", "known", "unknown", "counterfeit"]
COUNTERFEIT = "counterfeit "  # begins the unit of such a token

# Tokens are minted from these and burnt to them, on Ethereum's kind of chain and on Tron.
ZERO_ADDRESSES = ("0x" + "0" * 40, "T9yD14Nj9j7xAB4dbGeiX9h8unkKHxuWwb")
_CONTRACT = re.compile("0x[0-9a-f]{40}")
_TOKEN_CONTRACT = re.compile(f"{_CONTRACT.pattern}|T[1-9A-HJ-NP-Za-km-z]{{33}}")  # or one of Tron's
# Each chain's name, then what else exports call it. A number is its chain id (EIP-155).
_CHAINS = (
    "ethereum eth 1 mainnet erc20, optimism op 10, bsc bnb 56 binance-smart-chain bep20, "
    "gnosis xdai 100, polygon matic 137 polygon-pos, fantom 250, zksync 324 zksync-era, base 8453, "
    "arbitrum arb 42161 arbitrum-one, celo 42220, avalanche avax 43114 avalanche-c, linea 59144, "
    "blast 81457, scroll 534352, tron trx trc20, solana sol, bitcoin btc, ton, near, stellar, xrpl"
)
_CHAIN_CALLED = {word: names.split()[0] for names in _CHAINS.split(",") for word in names.split()}


class AssetRecord(msgspec.Struct, frozen=True, omit_defaults=True):
    """What is known of an asset. "" and None stand for what the input did not say."""

    unit: str = ""  # written after its amounts: "USDT", "ETH on arbitrum", "units of 0x5e5e…5e5e"
    chain: str = ""
    contract: str = ""
    symbol: str = ""
    decimals: int | None = None
    standing: Standing = "unknown"
    scaled: bool = False  # only `known_tokens` gave its decimals, so earlier releases had none

    @classmethod
    def from_name(cls, name: str, unit: str | None = None) -> AssetRecord:
        """As much as an asset's name and unit tell, where nothing else was kept."""
        bare = unit_without_symbol(name)
        if name == unit:
            return cls(unit, symbol=name, standing="native")
        unit, last = bare if unit is None else unit, name.rpartition(":")[2]
        contract = last if _TOKEN_CONTRACT.fullmatch(last) else ""
        symbol = unit.partition(" (")[0] if contract and "units of" not in unit else ""
        if known := known_token(contract, name.rpartition(":")[0]):
            is_whole = unit == known.symbol
            return cls(unit, contract=contract, symbol=symbol, standing="known", scaled=is_whole)
        if contract and unit.startswith(COUNTERFEIT):
            symbol = symbol.removeprefix(COUNTERFEIT)
            return cls(unit, contract=contract, symbol=symbol, standing="counterfeit")
        return cls(unit, contract=contract, symbol=symbol)

    @property
    def is_forgeable(self) -> bool:
        """Whether its contract may be a stranger's, which can name anyone as a transfer's payer."""
        is_doubtful = self.standing in ("unknown", "counterfeit")
        return is_doubtful and bool(_TOKEN_CONTRACT.fullmatch(self.contract))

    @property
    def is_bare(self) -> bool:
        """Whether it is a token of which a node's name tells all: the contract, and so the unit."""
        is_contract = bool(_CONTRACT.fullmatch(self.contract))
        return is_contract and self.unit == unit_without_symbol(self.contract)


def is_asset(suffix: str, assets: Container[str]) -> bool:
    """Whether what follows a name's last @ is an asset, and not the rest of an email address."""
    return suffix in assets or bool(_CONTRACT.fullmatch(suffix))


def split(name: str, assets: Container[str]) -> tuple[str, str]:
    """A node's address and its asset, which is "" for the main one."""
    address, _, suffix = name.rpartition("@")
    return (address, suffix) if address and is_asset(suffix, assets) else (name, "")


def chain_named(text: str, only_known: bool = False) -> str:
    """The one name of a chain that is given by name or by id; "" if `only_known` and it is not."""
    name = re.sub(r"[\s_:]+", "-", text.strip().casefold()).removesuffix("-mainnet")
    name = name.removeprefix("eip155-").removesuffix(".0")
    if re.fullmatch("0x[0-9a-f]+", name):
        name = str(int(name, 16))
    return _CHAIN_CALLED.get(name, "" if only_known else name)


def unit_without_symbol(contract: str) -> str:
    """The unit of a token that is known only by its contract."""
    return f"units of {abridged(contract)}"


def abridged(contract: str) -> str:
    """Both ends of a contract's address."""
    return contract if len(contract) <= 16 else f"{contract[:6]}…{contract[-4:]}"
