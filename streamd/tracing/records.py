"""What traces return.

Amounts are in the unit of the address that was asked about, except a holding's, which a swap may
have put in another asset.
"""

from __future__ import annotations

from typing import Literal

import msgspec

from streamd.findings.records import Held, Transfer
from streamd.tracing.deposit_addresses import Deposited

FEES = "(fees)"  # stands for the miners, in place of an address
NO_ADDRESS = "(no address)"  # for an output that pays nobody, or an input whose payer is unknown
UNKNOWN = "unknown"  # the category of money that was followed to no tagged address

Verdict = Literal["exposed", "clear", "incomplete"]
End = Literal["", "service", "hub", "limit", "unseen"]
TraceRule = Literal["coins", "pooling", "both"]

ENDS: tuple[End, ...] = ("", "service", "hub", "limit", "unseen")
UNSEEN = "was unwrapped by a contract, and is unseen from there: the input has no call traces"
RULES: dict[TraceRule, str] = {
    "coins": "followed coin by coin",
    "pooling": "followed by pooling each address's money",
    "both": "followed coin by coin where the input names coins, and by pooling elsewhere",
}


class Holding(msgspec.Struct, frozen=True):
    """An address that the money reached, or FEES or NO_ADDRESS."""

    node: str
    share: float  # of the money traced: what rests here
    amount: float  # in `unit`
    received: float  # what reached it, whether it stayed or not
    hops: int
    end: End  # why it was not followed further; empty if it was
    path: tuple[Transfer, ...]  # the way of the largest part, oldest first
    unit: str = ""  # of this node's asset


class Trace(msgspec.Struct, frozen=True):
    """Where one address's money rests, or came from."""

    origin: str
    backwards: bool
    total: float  # what the origin paid, or backwards, was paid; change to itself is neither
    unfollowed: float  # the share that was lost from sight, in parts too small to follow
    truncated: bool  # the work bound was reached
    reached: int  # rows; `holdings` may have fewer
    holdings: tuple[Holding, ...]  # the largest share first
    rule: TraceRule
    through_services: tuple[str, ...]  # the first few likely services that coins were followed past
    conversions: tuple[str, ...] = ()  # sentences on the swaps and bridges that it went through
    deposits: tuple[Deposited, ...] = ()  # the likely deposit addresses that got the most of it


class Path(msgspec.Struct, frozen=True):
    """One way that money took."""

    amount: float  # what went all the way by these transfers
    transfers: tuple[Transfer, ...]  # oldest first
    traced: tuple[float, ...] = ()  # of each: the traced part of it, by whatever path; if known


class Limits(msgspec.Struct, frozen=True):
    """What a search did not see. The numbers are shares of the money traced."""

    rule: TraceRule
    truncated: bool  # the work bound was reached
    at_services: float  # ended at tagged services
    at_hubs: float  # ended at likely services
    unfollowed: float  # was left at the limits of hops, size or work
    through_services: tuple[str, ...]  # the first few likely services that coins were followed past
    summary: str
    unseen: float = 0.0  # ended at contracts whose payments the input lacks

    @property
    def saw_all(self) -> bool:
        """Whether all of the money was followed to where it rests."""
        lost = self.at_services + self.at_hubs + self.unfollowed + self.unseen
        return not self.truncated and lost < 1e-6


class Reach(msgspec.Struct, frozen=True):
    """Whether one address's money reached another."""

    source: str
    target: str
    total: float  # what the source paid
    amount: float  # what reached the target; the `paths` may not add up to all of it
    share: float
    paths: tuple[Path, ...]  # the largest ones, in the order of their arrival
    limits: Limits
    summary: str
    arrived: tuple[Held, ...] = ()  # what reached each of the target's nodes, in its own asset


class Exposure(msgspec.Struct, frozen=True):
    """What an address has received of one watched address's money."""

    node: str
    origin: str
    received: float  # in the node's asset, like `held`
    share: float  # of all the origin's money: what it has paid out, and what it still has
    held: float  # what it has not passed on
    hops: int
    path: tuple[Transfer, ...]  # the way of the largest part, oldest first


class Source(msgspec.Struct, frozen=True):
    """A risky address whose money a screened one received, or to which its money went."""

    node: str
    amount: float
    share: float  # of all that was screened
    hops: int  # on the way of the largest part
    paths: tuple[Path, ...]
    category: str = ""  # "sanctions", "mixer"; "watched" where its list gives none


class Side(msgspec.Struct, frozen=True):
    """What a node received, or what it paid, followed to the nearest risky addresses."""

    node: str
    total: float
    amount: float  # of all risky addresses
    share: float
    sources: tuple[Source, ...]  # the largest first
    source_count: int  # `sources` may have fewer
    limits: Limits
    summary: str
    categories: dict[str, float]  # shares of `total`, by what the money was followed to
    is_exposed: bool = False  # `amount` is more than dust
    reasons: tuple[str, ...] = ()  # why more of it may be risky
    earlier: tuple[Exposure, ...] = ()  # watched money that the search itself did not find


class Screening(Side, frozen=True, kw_only=True):
    """The verdict on an address or a payment, with the figures of its receipts in one asset.

    `summary` and `reasons` speak for all its sides.
    """

    verdict: Verdict
    listed: str  # the risk for which the address itself is listed; "" if it is not
    watched: bool
    other_assets: tuple[Side, ...]  # the other receipts: further assets, or a transaction's payees
    outgoing: tuple[Side, ...]  # what the address paid, in each asset
    transaction: str | None = None
