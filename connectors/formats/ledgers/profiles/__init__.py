"""The layouts that usual names alone would misread.

Each is a TOML file here and a line in `_FILES`. A file is written as the `[[input.profiles]]` of a
config are, so a layout can be tried with `--config` first, and a user can copy one and change it.
"""

import tomllib
from importlib.resources import files

import msgspec

from connectors.formats.profile import Profile

# The first profile that fits is taken.
_FILES = (
    "fetched.toml",
    "solscan.toml",
    "ethereum_etl.toml",
    "etherscan.toml",
    "blockbook.toml",
    "blockscout.toml",
    "alchemy.toml",
    "ethereum_rpc.toml",
    "arkham.toml",
    "bitquery.toml",
    "blockchair.toml",
    "cryo.toml",
    "trongrid.toml",
    "tronscan.toml",
    "stellar.toml",
    "xrpl.toml",
    "walletexplorer.toml",
    "simulators.toml",
)


def _read(name: str) -> list[Profile]:
    config = tomllib.loads(files(__name__).joinpath(name).read_text("utf-8"))
    return msgspec.convert(config["input"]["profiles"], list[Profile])


PROFILES = tuple(profile for name in _FILES for profile in _read(name))
