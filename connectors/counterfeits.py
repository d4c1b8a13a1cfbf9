"""Telling a token that passes itself off as a known one, or as the chain's coin."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from functools import cache
from typing import Literal

from connectors.addresses import kind_of
from connectors.known_tokens import KNOWN_TOKENS, WRAPPERS

# "unverified" has a known symbol on a chain that the input does not tell: it may be a bridged one.
Imitation = Literal["", "counterfeit", "unverified"]

# Contracts by which exports and some chains name the coin itself.
_STAND_INS = re.compile("0x(e{40}|0{36}(1010|800a)|(dead){9}0000)")
_ESCAPE = re.compile(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4}|U[0-9a-f]{8})")  # as `printable` writes it
_HANGUL_FILLERS = "\u115f\u1160"  # letters to Unicode, and blank to the eye
_CHAINS_WITH = Counter(token.contract for token in KNOWN_TOKENS)


class Imitations:
    """Judges the tokens of one input, and learns its chain from them where it names none."""

    def __init__(self) -> None:
        self._chains: set[str] = set()
        self._coins: set[str] = set()

    def saw_contract(self, contract: str) -> None:
        """A known token tells the chain, unless several chains have its contract."""
        if _CHAINS_WITH[contract] == 1:
            self._chains.add(next(it.chain for it in KNOWN_TOKENS if it.contract == contract))

    def saw_coin(self, symbol: str) -> None:
        """The input has named its chain's own coin."""
        self._coins.add(_as_seen(symbol))

    def judge(self, contract: str, symbol: str, chain: str) -> Imitation:
        """For a token that is not known. `chain` is "" where the input names none."""
        kind, seen = kind_of(contract), _as_seen(symbol)
        if kind not in ("Ethereum", "Tron") or _STAND_INS.fullmatch(contract):
            return ""
        # No honest token has a reason to spell a known symbol in other letters, on any chain.
        plain = symbol.replace("₮", "T")  # Tether's own spelling
        if not (plain.isascii() and _ESCAPE.search(plain) is None) and seen in _symbols_on(""):
            return "counterfeit"
        chains = {"tron"} if kind == "Tron" else {chain} if chain else self._chains - {"tron"}
        if chains:
            return "counterfeit" if all(seen in _symbols_on(it) for it in chains) else ""
        if seen in (self._coins or {"ETH"}):
            return "counterfeit"
        return "unverified" if seen in _symbols_on("") else ""


@cache
def _symbols_on(chain: str) -> frozenset[str]:
    """The known symbols of a chain, with its coin's; for "", those of every chain."""
    symbols = [token.symbol for token in KNOWN_TOKENS if chain in ("", token.chain)]
    symbols += [token.wraps for token in WRAPPERS.values() if chain in ("", token.chain)]
    return frozenset(map(_as_seen, symbols))


def _as_seen(symbol: str) -> str:
    """What a symbol looks like, in Latin capitals: without accents, spaces or invisible signs."""
    letters = unicodedata.normalize("NFKD", _ESCAPE.sub("", symbol).replace("₮", "T"))
    visible = (it for it in letters if unicodedata.category(it)[0] not in "CMZ")
    latin = (it if it.isascii() else _latin_for(it) for it in visible if it not in _HANGUL_FILLERS)
    return "".join(latin).upper().translate(str.maketrans("L10", "IIO"))


def _latin_for(letter: str) -> str:
    """By Unicode's table of confusables (UTS 39), which is loaded only for such a symbol."""
    from confusable_homoglyphs.confusables import confusables_data

    for form in (letter, letter.upper()):
        for twin in confusables_data.get(form, ()):
            if twin["c"].isascii():
                return twin["c"].strip("'")
    return letter
