"""Recognising a CoinJoin by its amounts."""

from collections import Counter
from collections.abc import Sequence

FEWEST_PARTICIPANTS = 3
_SMALLEST_MIX = 27_300  # JoinMarket's dust threshold; below it, equal outputs carry inscriptions
_WHIRLPOOL_POOLS = frozenset((100_000, 1_000_000, 2_500_000, 5_000_000, 25_000_000, 50_000_000))
_WABISABI_DENOMINATIONS = frozenset(
    factor * base**power
    for base, factors in ((2, (1,)), (3, (1, 2)), (10, (1, 2, 5)))
    for factor in factors
    for power in range(38)
    if 5_000 <= factor * base**power <= 2**37
)


def is_coinjoin(paid_in: Sequence[int], paid_out: Sequence[int]) -> bool:
    """Given the satoshi of each distinct payer, and of each distinct payee."""
    amount, equal = max(Counter(paid_out).items(), key=lambda item: (item[1], item[0]))
    return (
        _is_whirlpool(paid_in, paid_out, amount, equal)
        or _is_wabisabi(paid_in, paid_out)
        or _has_equal_outputs_and_change(paid_in, paid_out, amount, equal)
    )


def _is_whirlpool(paid_in: Sequence[int], paid_out: Sequence[int], amount: int, equal: int) -> bool:
    """Five to eight coins of one pool go in, and as many come out."""
    in_pool = amount in _WHIRLPOOL_POOLS and all(amount <= paid < 1.2 * amount for paid in paid_in)
    return in_pool and 5 <= equal == len(paid_out) == len(paid_in) <= 8


def _is_wabisabi(paid_in: Sequence[int], paid_out: Sequence[int]) -> bool:
    """Many payers, and outputs mostly in several of the standard denominations."""
    if min(len(paid_in), len(paid_out)) < 15:
        return False
    standard = [paid for paid in paid_out if paid in _WABISABI_DENOMINATIONS]
    return len(standard) > 0.7 * len(paid_out) and 3 <= len(set(standard)) <= len(standard) / 2


def _has_equal_outputs_and_change(
    paid_in: Sequence[int], paid_out: Sequence[int], amount: int, equal: int
) -> bool:
    """JoinMarket and Wasabi 1: each participant takes one equal output and, as a rule, change."""
    if not FEWEST_PARTICIPANTS <= equal <= len(paid_in) or amount < _SMALLEST_MIX:
        return False
    # Each participant funds its own output: one rich payer among small ones is a batch payment.
    if sum(paid_in) - max(paid_in) < 0.99 * amount * (equal - 1):
        return False
    # One wallet that splits a coin evenly is left with a remainder, all but equal to the parts.
    if len(paid_out) < 10 and any(0 < abs(paid - amount) < amount / 1000 for paid in paid_out):
        return False
    wasabi = equal >= 10 and 8_000_000 <= amount <= 12_000_000
    return wasabi or len(paid_out) <= 2 * equal
