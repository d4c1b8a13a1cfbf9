"""What the casebook needs to know of a finding, whatever found it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import msgspec

from streamd.findings.records import Transfer

# Money connects two things only if it is this much of both. Dust must not join two cases, or
# anyone could silence a page with it.
LINKING_SHARE = 0.1
# Stands where a community's id would, for a finding that is about one address or customer.
SUBJECT_PREFIX = "about:"


def about_address(name: str, customer: str | None = None) -> str:
    """What the findings about an address, or about its customer, share as `communities`."""
    return SUBJECT_PREFIX + (f"customer:{customer}" if customer else f"address:{name}")


class Stake(msgspec.Struct, frozen=True, array_like=True):
    """How much of a finding's money one address has handled."""

    amount: float  # NaN if that is not known
    pays: bool  # it passed money on, and did not only receive it
    first_time: float = -math.inf  # of its transfers in the finding, if that is known
    main_until: float = math.inf  # its last payment, if it is a main payer there; otherwise -inf

    @property
    def is_unknown(self) -> bool:
        return math.isnan(self.amount)

    def continues(self, other: Stake) -> bool:
        """Whether two stakes at one address can be the same money.

        An address that only receives may be a mixer or a shop, which strangers have in common.
        So the end of one finding leads into another only as a main payer there, and only with what
        it paid after the money had come.
        """
        if self.is_unknown or other.is_unknown:
            return self.pays or other.pays
        smaller, larger = sorted((self.amount, other.amount))
        passes_on = (self.pays and other.pays) or self._follows(other) or other._follows(self)
        return passes_on and smaller >= LINKING_SHARE * larger > 0

    def joined(self, other: Stake) -> Stake:
        """Two stakes of one case at one address as one, with the larger amount."""
        amount = other.amount if other.amount > self.amount or self.is_unknown else self.amount
        times = min(self.first_time, other.first_time), max(self.main_until, other.main_until)
        return Stake(amount, self.pays or other.pays, *times)

    def _follows(self, other: Stake) -> bool:
        return self.pays and self.main_until > -math.inf and self.main_until >= other.first_time


UNKNOWN_STAKE = Stake(math.nan, pays=False)


@dataclass(frozen=True)
class Finding:
    """A group, a flow, a watched address's payment, or the trail of its money.

    A serious finding is one that would page by itself. Anyone can make a minor one, with dust,
    so it can be filed in a case but never joins two serious ones.
    """

    is_serious: bool
    communities: Sequence[str] = ()  # its own id, and those that it has absorbed
    watched: Sequence[str] = ()  # the watched addresses whose money it is
    members: Collection[str] = ()
    stakes: Mapping[str, Stake] = field(default_factory=dict)  # by address; never a service's


def stakes_in(transfers: Iterable[Transfer], addresses: Iterable[str]) -> dict[str, Stake]:
    """The stake of each of these addresses: the larger of what it paid and what it received.

    A main payer pays at least a tenth as much as the largest one. A cash-out, which hands what it
    receives to services, passes nothing on: strangers may have it in common, as they do a broker.
    """
    private, cashed = dict.fromkeys(addresses), defaultdict[str, float](float)
    paid, received = defaultdict[str, float](float), defaultdict[str, float](float)
    first_time, last_paid = dict[str, float](), dict[str, float]()
    for transfer in sorted(transfers, key=lambda it: it.time):
        paid[transfer.source] += transfer.weight
        received[transfer.target] += transfer.weight
        if transfer.target not in private:
            cashed[transfer.source] += transfer.weight
        first_time.setdefault(transfer.source, transfer.time)
        first_time.setdefault(transfer.target, transfer.time)
        last_paid[transfer.source] = transfer.time
    least = LINKING_SHARE * max(paid.values(), default=0.0)
    return {
        name: Stake(
            handled,
            pays=paid[name] - min(cashed[name], received[name]) >= LINKING_SHARE * handled,
            first_time=first_time[name],
            main_until=last_paid[name] if paid[name] >= least else -math.inf,
        )
        for name in private
        if (handled := max(paid[name], received[name])) > 0
    }
