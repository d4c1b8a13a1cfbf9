"""What is known of a transaction, which each list of an explorer shows only a part of."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from connectors.assets import ZERO_ADDRESSES
from connectors.known_tokens import known_token


class Leg(NamedTuple):
    """One transfer."""

    payer: str
    payee: str
    amount: int  # in the smallest unit
    token: str = ""  # its contract; "" for the chain's coin


class Claim(NamedTuple):
    """What an explorer says of a token."""

    symbol: str = ""
    decimals: int | None = None


@dataclass
class Transaction:
    """No list gives a transfer an id, so equal ones are counted."""

    hash: str
    block: int
    time: int
    position: int = -1  # in its block; -1 if unknown
    signer: str = ""  # "" if unknown
    legs: Counter[Leg] = field(default_factory=Counter)
    whole: bool = False  # whether `legs` has every transfer, and not just those of some addresses
    is_plain: bool = False  # known to be a mere payment of the coin or of a token
    not_signed_by: set[str] = field(default_factory=set)

    def add(self, part: Transaction) -> None:
        """Take in what another list shows. One transfer may be in several lists."""
        self.position = max(self.position, part.position)
        self.signer = self.signer or part.signer
        self.is_plain |= part.is_plain
        self.not_signed_by |= part.not_signed_by
        if part.whole:
            self.legs, self.whole = part.legs.copy(), True
        elif not self.whole:
            self.legs |= part.legs

    def signed_by(self, address: str) -> bool | None:
        """None if that is not known."""
        if self.signer:
            return self.signer == address
        return False if address in self.not_signed_by else None

    def parties(self) -> set[str]:
        """The addresses whose histories list it."""
        return {self.signer, *(end for leg in self.legs for end in leg[:2])} - {""}

    def net_flows(self) -> dict[str, list[int]]:
        """For each address, its gains and its losses, which are negative: one for each asset."""
        net: Counter[tuple[str, str]] = Counter()
        for leg, count in self.legs.items():
            net[leg.payer, leg.token] -= leg.amount * count
            net[leg.payee, leg.token] += leg.amount * count
        flows = defaultdict(list)
        for (address, _), amount in net.items():
            if amount:
                flows[address].append(amount)
        return dict(flows)


def with_wrapping(legs: Counter[Leg], chain: str) -> Counter[Leg]:
    """The legs, with the token's side of each coin that went into or out of the chain's wrapper.

    Etherscan does not list that side, and Blockscout lists it as a mint or a burn.
    """
    mirrored: Counter[Leg] = Counter()
    mints: Counter[Leg] = Counter()
    for leg, count in legs.items():
        for contract in () if leg.token else {leg.payer, leg.payee}:
            if (known := known_token(contract, chain)) and known.wraps:
                back = Leg(leg.payee, leg.payer, leg.amount, contract)
                mirrored[back] = count
                payer, payee = (ZERO_ADDRESSES[0] if end == contract else end for end in back[:2])
                mints[Leg(payer, payee, leg.amount, contract)] = count
    return (legs - mints) | mirrored
