"""The major stablecoins and wrapped coins, by chain and contract: the table `known_tokens.csv`.

Its column `wraps` names the chain's own coin, in the row of the token that wraps it.
"""

from __future__ import annotations

import csv
from importlib.resources import files
from typing import NamedTuple


class KnownToken(NamedTuple):
    """A token whose symbol and decimals are facts, and not its maker's claims."""

    chain: str  # as `chain_named` gives it
    contract: str  # in its one spelling
    symbol: str
    decimals: int
    wraps: str  # the chain's own coin, if this is its wrapper


def _read_table() -> tuple[KnownToken, ...]:
    _, *rows = csv.reader((files("connectors") / "known_tokens.csv").read_text().splitlines())
    return tuple(KnownToken(row[0], row[1], row[2], int(row[3]), row[4]) for row in rows)


KNOWN_TOKENS = _read_table()
WRAPPERS = {token.chain: token for token in KNOWN_TOKENS if token.wraps}  # by chain
_BY_PLACE = {(token.chain, token.contract): token for token in KNOWN_TOKENS}
_BY_PLACE |= {("", token.contract): token for token in reversed(KNOWN_TOKENS)}


def known_token(contract: str, chain: str = "") -> KnownToken | None:
    """The token with this contract, in its one spelling; on any chain if none is named.

    A contract that the table has on several chains has the same symbol and decimals on each.
    """
    return _BY_PLACE.get((chain, contract))
