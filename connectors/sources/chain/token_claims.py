"""Asking tokens for their symbols and decimals. Anyone can make a token, so all this is bounded."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence

from connectors.formats.evm.moves import Claim, Moved
from connectors.known_tokens import known_token
from connectors.sources.chain.json_rpc import JsonRpc, RpcError

_SYMBOL, _DECIMALS = "0x95d89b41", "0x313ce567"  # the selectors of symbol() and decimals()
_GAS = hex(300_000)  # enough for a proxy, and too little to keep a node busy
_NEW_IN_A_BLOCK = 200
_REMEMBERED = 200_000
_WORD, _LONGEST_ANSWER = 32, 1024  # bytes
_LONGEST_SYMBOL, _MOST_DECIMALS = 32, 77
_NO_CLAIM = Claim()


class TokenClaims:
    """A token is asked once. If it is not asked or does not answer, it stays without a claim."""

    def __init__(self, rpc: JsonRpc, chain: str) -> None:
        self._rpc, self._chain = rpc, chain
        self._claims: OrderedDict[str, Claim] = OrderedDict()  # the one used last comes last

    def add_to(self, block: Sequence[Moved]) -> None:
        """Fill in the `tokens` of one block's transactions."""
        ranks: dict[str, int] = {}
        for moved in block:
            for move in moved.moves:
                if move.token and move.kind in ("", "paid wrap") and move.token not in self._claims:
                    # In a flood, those go first that somebody signed a payment of.
                    rank = 2 if move.amount == "0" else int(move.payer != moved.signer)
                    ranks[move.token] = min(rank, ranks.get(move.token, rank))
        unknown = [token for token in ranks if not known_token(token, self._chain)]
        asked = self._ask(sorted(unknown, key=ranks.__getitem__)[:_NEW_IN_A_BLOCK])
        self._claims.update(dict.fromkeys(ranks, _NO_CLAIM) | asked)
        for moved in block:
            for move in moved.moves:
                if (claim := self._claims.get(move.token)) is not None:
                    self._claims.move_to_end(move.token)
                    if claim != _NO_CLAIM:
                        moved.tokens[move.token] = claim
        while len(self._claims) > _REMEMBERED:
            self._claims.popitem(last=False)

    def _ask(self, tokens: list[str]) -> dict[str, Claim]:
        calls = [
            ({"to": token, "data": selector, "gas": _GAS}, "latest")
            for token in tokens
            for selector in (_SYMBOL, _DECIMALS)
        ]
        answers = [*map(_bytes_of, self._rpc.call_each(str, "eth_call", calls))]
        claims = map(Claim, map(_symbol_in, answers[::2]), map(_decimals_in, answers[1::2]))
        return dict(zip(tokens, claims, strict=True))


def _bytes_of(answer: str | RpcError) -> bytes:
    if isinstance(answer, RpcError):
        return b""
    try:
        return bytes.fromhex(answer.removeprefix("0x")[: 2 * _LONGEST_ANSWER])
    except ValueError:
        return b""


def _symbol_in(answer: bytes) -> str:
    """A string is an offset, a length there, and the text. Early tokens give 32 bytes of text."""
    text = answer[:_WORD]
    if answer.startswith(b"\0"):
        start = int.from_bytes(text) + _WORD
        text = answer[start : start + int.from_bytes(answer[start - _WORD : start])]
    return text.strip(b"\0").decode(errors="replace").strip()[:_LONGEST_SYMBOL]


def _decimals_in(answer: bytes) -> int | None:
    decimals = int.from_bytes(answer[:_WORD])
    return decimals if len(answer) >= _WORD and decimals <= _MOST_DECIMALS else None
