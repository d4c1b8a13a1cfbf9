"""How a node's name tells its asset.

A stream's main asset has plain addresses. Every other asset has nodes of its own, named
`ADDRESS@ASSET`, so that no path, community or sum ever holds two assets.
"""

from __future__ import annotations

import re
from collections.abc import Mapping

Units = Mapping[str, str]  # by asset; a token that is known only by its contract may be left out

# Tokens are minted from these and burnt to them, on Ethereum's kind of chain and on Tron.
ZERO_ADDRESSES = ("0x" + "0" * 40, "T9yD14Nj9j7xAB4dbGeiX9h8unkKHxuWwb")
_CONTRACT = re.compile("0x[0-9a-f]{40}")


def is_asset(suffix: str, assets: Units) -> bool:
    """Whether what follows a name's last @ is an asset, and not the rest of an email address."""
    return suffix in assets or bool(_CONTRACT.fullmatch(suffix))


def split(name: str, assets: Units) -> tuple[str, str]:
    """A node's address and its asset, which is "" for the main one."""
    address, _, suffix = name.rpartition("@")
    return (address, suffix) if address and is_asset(suffix, assets) else (name, "")


def unit_of(name: str, assets: Units, main_unit: str) -> str:
    """What the amounts of a node's transfers count."""
    asset = split(name, assets)[1]
    return assets.get(asset, unit_without_symbol(asset)) if asset else main_unit


def unit_without_symbol(contract: str) -> str:
    """The unit of a token that is known only by its contract."""
    return f"units of {abridged(contract)}"


def abridged(contract: str) -> str:
    """Both ends of a contract's address."""
    return contract if len(contract) <= 16 else f"{contract[:6]}…{contract[-4:]}"
