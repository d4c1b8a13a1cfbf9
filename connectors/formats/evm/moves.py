"""From the facts of a transaction to the money that it moved."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

from msgspec import Struct, field

from connectors.assets import ZERO_ADDRESSES
from connectors.formats.evm.facts import Call, Event, Facts, Place

ZERO_ADDRESS = ZERO_ADDRESSES[0]
_LONGEST_PATH = 40  # a deeper call is known by its number, which keeps its id short


class Move(Struct, omit_defaults=True, gc=False):
    """One payment. Some count only if a contract is what it seems, which the reader decides."""

    payer: str = field(name="from")
    payee: str = field(name="to")
    amount: str  # in the smallest unit
    token: str = ""  # its contract; "" for the chain's coin
    at: str = ""  # a log's index or a call's path; "" for the transaction's own payment
    # "nft" is the transfer of one item. "wrap" is the token's side of a Deposit or Withdrawal, and
    # "paid wrap" one whose coins were seen to move. "payment" and "payout" are the coin's side,
    # where only the event tells of it.
    kind: Literal["", "nft", "wrap", "paid wrap", "payment", "payout"] = ""
    removed: bool = False  # it takes back a move that was sent before


class Claim(Struct, frozen=True, omit_defaults=True, gc=False):
    """What a token's contract says of itself."""

    symbol: str = ""
    decimals: int | None = None


class Moved(Struct, omit_defaults=True):
    """What one transaction moved. As JSON, this is the message that a follower passes on."""

    evm_transaction: str  # its hash
    block: Place
    moves: list[Move]
    signer: str = ""
    # "unknown" if the input has neither its receipt nor its trace.
    outcome: Literal["succeeded", "failed", "unknown"] = "succeeded"
    traced: bool = True  # False if coins that contracts paid may be missing
    tokens: dict[str, Claim] = {}  # by contract


def moved_by(facts: Facts) -> Moved:
    """The moves of each asset are in the order in which they happened."""
    calls = {call.path: call for call in facts.calls}
    outermost = calls.get(())
    signer = facts.signer or (outermost.payer if outermost else "")
    traced = outermost is not None or signer == ZERO_ADDRESS  # a chain's own have no calls
    moved = Moved(facts.hash, facts.place, [], signer, traced=traced)
    if facts.succeeded is False or (outermost and outermost.failed):
        moved.outcome = "failed"
        return moved
    events = _last_word_on_each(facts.events)
    if outermost is None and facts.value not in (None, "0"):
        calls[()] = Call((), signer, facts.callee, facts.value)
        if not (facts.succeeded or events):
            moved.outcome = "unknown"
    # Logs alone are no account of the coin, which may well come from another export.
    may_infer = facts.has_receipt and not moved.traced
    coins = [*_coin_moves(calls, facts)]
    moved.moves = [*_merged(coins, events, facts, may_infer)]
    return moved


def _last_word_on_each(events: list[Event]) -> list[Event]:
    """A log may come twice: from overlapping files, or once more to say that it was removed."""
    if any(event.index < 0 for event in events):
        return events
    last = {event.index: event for event in events}
    return [last[index] for index in sorted(last)]


def _coin_moves(calls: dict[tuple[int, ...], Call], facts: Facts) -> Iterator[Move]:
    """A call moved nothing if it failed, or if any call above it did."""
    failed: tuple[int, ...] | None = None
    for number, (path, call) in enumerate(sorted(calls.items())):
        if failed is not None and path[: len(failed)] == failed:
            continue
        if call.failed:
            failed = path
        elif call.amount != "0":
            at = ",".join(map(str, path)) if len(path) <= _LONGEST_PATH else f"call{number}"
            yield Move(call.payer, call.payee or f"contract:{facts.hash}", call.amount, at=at)


def _merged(
    coins: list[Move], events: list[Event], facts: Facts, may_infer: bool
) -> Iterator[Move]:
    """Calls and logs are listed apart. Wrapping shows in both, and so tells how they interleave."""
    places: dict[tuple[str, str, str], list[int]] = {}
    for place, coin in reversed([*enumerate(coins)]):
        places.setdefault((coin.payer, coin.payee, coin.amount), []).append(place)
    # Some wrappers log a mint or a burn as well. A vault mints too, but another amount.
    mints = [it for it in events if it.kind == "transfer" and ZERO_ADDRESS in (it.payer, it.payee)]
    twins, minting = set(map(_as_wrapping, mints)), {it.contract for it in mints}
    done = int(bool(coins) and not coins[0].at)
    yield from coins[:done]
    for number, event in enumerate(events):
        at = str(event.index) if event.index >= 0 else f"log{number}"
        token = Move(event.payer, event.payee, event.amount, event.contract, at, "", event.removed)
        if event.kind in ("transfer", "nft"):
            token.kind = "nft" if event.kind == "nft" else ""
            yield token
            continue
        if event.amount == "0":
            continue
        matching = places.get((event.payee, event.payer, event.amount))
        token.kind = "paid wrap" if matching and event.contract not in minting else "wrap"
        coin_side = []
        if matching:
            stop = max(matching.pop() + 1, done)
            coin_side, done = coins[done:stop], stop
        elif may_infer:
            coin_side = [_inferred(event, at, facts)]
        token_side = [] if _as_wrapping(event) in twins else [token]
        yield from coin_side + token_side if event.kind == "deposit" else token_side + coin_side
    yield from coins[done:]


def _as_wrapping(event: Event) -> tuple[str, ...]:
    """The same for a mint and its Deposit, and for a burn and its Withdrawal."""
    ends = (event.contract if end == ZERO_ADDRESS else end for end in (event.payer, event.payee))
    return event.contract, event.amount, *ends


def _inferred(event: Event, at: str, facts: Facts) -> Move:
    """The coins that a Deposit or Withdrawal stands for."""
    if event.kind == "withdrawal":
        return Move(event.contract, event.payer, event.amount, "", at, "payout", event.removed)
    is_own_payment = (facts.signer, facts.callee) == (event.payee, event.contract)
    at = "" if is_own_payment else at
    return Move(event.payee, event.contract, event.amount, "", at, "payment", event.removed)
