"""Which of an address's payments are worth following, and with whom their money ends up."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from connectors.known_tokens import known_token
from connectors.sources.chain.accounts.transactions import Leg, Transaction

# The smallest payees of an asset got dust while together they got under this part of what was paid.
_DUST_ONE_IN = 10_000


class Payments(NamedTuple):
    """What an address paid."""

    real: list[tuple[Transaction, Leg]]
    forged: int  # transfers
    dust: int


def payments_of(address: str, history: Sequence[Transaction], since: int, chain: str) -> Payments:
    """Those from the block `since` on, given its history in order. A transfer of zero is none."""
    held: set[str] = set()
    paid, forged = [], 0
    for transaction in history:
        held.update(leg.token for leg in transaction.legs if leg.payee == address and leg.amount)
        for leg in transaction.legs if transaction.block >= since else ():
            if leg.payer != address or leg.payee == address or not leg.amount:
                continue
            is_real = not leg.token or leg.token in held or known_token(leg.token, chain)
            if is_real or transaction.signed_by(address):
                paid.append((transaction, leg))
            else:
                forged += 1
    dusted = _dusted(leg for _, leg in paid)
    real = [(each, leg) for each, leg in paid if (leg.token, leg.payee) not in dusted]
    return Payments(real, forged, len(paid) - len(real))


def _dusted(legs: Iterable[Leg]) -> set[tuple[str, str]]:
    """Each token and payee that got only dust."""
    got: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for leg in legs:
        got[leg.token][leg.payee] += leg.amount
    dusted = set()
    for token, amounts in got.items():
        allowance = amounts.total() // _DUST_ONE_IN
        for payee, amount in reversed(amounts.most_common()):
            if (allowance := allowance - amount) < 0:
                break
            dusted.add((token, payee))
    return dusted


def keepers(transaction: Transaction) -> set[str]:
    """Who only gains by it. A router keeps nothing, and a pool pays for what it takes."""
    return {address for address, flows in transaction.net_flows().items() if min(flows) > 0}


def pools(transaction: Transaction) -> set[str]:
    """Who, besides its signer, pays one asset for another in it."""
    flows = transaction.net_flows()
    return {each for each in flows if min(flows[each]) < 0 < max(flows[each])} - {
        transaction.signer
    }


def receipts_from(payment: Leg, transaction: Transaction) -> Iterator[Leg]:
    """The transfers by which a payment's money reaches those who keep it.

    What a swap pays back to its payer stays there; others that it pays are not followed, since one
    transaction may settle the orders of many strangers.
    """
    kept_by = keepers(transaction)
    if payment.payee in kept_by:
        yield payment
    if max(transaction.net_flows().get(payment.payer, [0])) > 0:
        return
    onward: defaultdict[str, list[Leg]] = defaultdict(list)
    for leg in transaction.legs:
        onward[leg.payer] += [leg] if leg.amount else []
    reached, pending = {payment.payer, payment.payee}, [payment.payee]
    while pending:
        for leg in onward[pending.pop()]:
            if leg.payee in kept_by:
                yield leg
            if leg.payee not in reached:
                reached.add(leg.payee)
                pending.append(leg.payee)
