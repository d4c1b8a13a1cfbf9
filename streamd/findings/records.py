"""The findings that leave the engine. Their fields are those of the output files and the API."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, get_args

import msgspec

from connectors.events import Reject

Severity = Literal["info", "warning", "critical"]
Shape = Literal[
    "ring", "cycle", "dense", "scatter-gather", "hub", "wallet", "mesh",
    "layering", "gather-scatter", "fan-out", "fan-in", "chain",
]  # fmt: skip
Status = Literal["active", "dissolved", "merged", "displaced"]
Happening = Literal["formed", "grew", "shrank", "merged", "split", "dissolved", "displaced"]
CaseStatus = Literal["active", "dormant", "merged", "taken_back"]
Fate = Literal[
    "at_services", "at_likely_services", "resting", "not_followed", "unseen",
    "fees", "no_address", "diluted",
]  # fmt: skip

SEVERITIES: tuple[Severity, ...] = get_args(Severity)  # the least severe first
rank = SEVERITIES.index


class Transfer(msgspec.Struct, frozen=True):
    """One payment, or one payer's share of one output of a transaction."""

    source: str
    target: str
    weight: float
    time: float  # epoch seconds, as every time here
    id: str = ""


class Bridge(msgspec.Struct, frozen=True):
    """Someone's word that the money of `deposit` goes on as `payout`, on another chain."""

    deposit: Transfer
    payout: Transfer


class Change(msgspec.Struct, frozen=True):
    """A step in a community's life."""

    what: Happening
    time: float
    size: int
    other: str = ""  # the community that it merged with or split from


class ScoreParts(msgspec.Struct, frozen=True):
    """What a community's score is made of; each part lies between 0 and 1."""

    cohesion: float  # share of the members' transfers that stay inside
    returned: float  # share of the money moved inside that comes back to its payer
    volume: float  # the amount moved, against the typical transfer
    speed: float  # how quickly money is passed on
    watchlist: float  # 1 for a watched member, 0.5 for a watched counterparty
    scatter: float = 0.0  # of a flow: the entropy of where its money rests, or a fan-in's came from
    depth: float = 0.0  # of a flow: how many times the money was passed on
    size: float = 0.0  # of a fan: what each of its many counterparties moved, against the typical


class Community(msgspec.Struct, frozen=True):
    id: str
    members: tuple[str, ...]  # sorted; never a relay
    shape: Shape
    score: float  # 0 to 1
    parts: ScoreParts
    reason: str  # one plain sentence
    circulates: bool  # money goes round among three or more members, forward in time
    volume: float  # sum of the transfers inside
    transfers: int  # how many there are; `evidence` holds the latest of them
    hits: int
    status: Status
    first_seen: float
    last_seen: float
    evidence: tuple[Transfer, ...]  # oldest first
    history: tuple[Change, ...]  # oldest first
    principal: float | None = None  # the money put in, counted once; None in format-1 records
    sources: tuple[str, ...] = ()  # of a flow: who put the money in, the most first
    destinations: tuple[str, ...] = ()  # of a flow: where it came to rest, the most first
    previous: str | None = None  # an ended community with much the same members
    swapped_from: tuple[str, ...] = ()  # of a flow: those in other assets whose money it is
    ends: tuple[str, ...] = ()  # of a flow: the services and the like, where it is lost from sight
    resumes: tuple[str, ...] = ()  # of a flow: ended ones whose money had rested, and moves in it


class Held(msgspec.Struct, frozen=True):
    """How much of some money is at one address."""

    node: str
    amount: float


class Part(msgspec.Struct, frozen=True):
    """What became of a part of an alert's money. In one asset, they add up to its amount."""

    fate: Fate
    amount: float
    addresses: int = 0  # at which it is
    largest: tuple[Held, ...] = ()  # the first few of those
    node: str | None = None  # one in whose asset `amount` is


class Alert(msgspec.Struct, frozen=True):
    """Reported when it fires, and under the same id when its severity rises and when it ends."""

    id: str  # derived from the evidence, so a rerun gives the same one
    name: str  # the rule
    severity: Severity
    time: float
    summary: str  # one plain sentence
    status: Literal["firing", "resolved"] = "firing"
    resolved_time: float | None = None
    community: str | None = None
    node: str | None = None
    members: tuple[str, ...] = ()
    figures: dict[str, float] = {}
    evidence: tuple[Transfer, ...] = ()
    raised_from: Severity | None = None  # its severity before the last rise
    resolution: str = ""  # why it resolved, unless its activity simply stopped
    watched: str | None = None  # the watched address that it concerned when it fired
    category: str | None = None  # of that address
    communities: tuple[str, ...] = ()  # the connected findings that share it; `community` leads
    case: str | None = None  # as that now stands
    raised_time: float | None = None  # when it last rose in severity, or fired again
    merged_into: str | None = None  # the alert that goes on in its place
    taken_back: bool = False  # it resolved because its payments left the chain
    breakdown: tuple[Part, ...] = ()
    remarks: tuple[str, ...] = ()  # sentences on how the figures were found
    customer: str | None = None  # of ours, whom it is about
    transaction: str | None = None  # of the one payment that it is about; "" if that has no id
    source: str | None = None  # the risky address behind that payment, or to which it went

    @property
    def latest_time(self) -> float:
        """When it last asked for attention."""
        return self.time if self.raised_time is None else self.raised_time

    @property
    def addresses(self) -> tuple[str, ...]:
        """All that it names."""
        return self.members if self.node is None else (self.node, *self.members)

    @property
    def money(self) -> float:
        """The money that it is about, counted once; 0 if it is about none."""
        return self.figures.get("amount", self.figures.get("principal", 0.0))


class Case(msgspec.Struct, frozen=True):
    """Findings that are about the same money. It outlives the window and its alerts."""

    id: str
    status: CaseStatus  # active while one of its alerts is open
    severity: Severity  # of its gravest alert that was not taken back
    summary: str  # the sentence of its widest alert
    time: float  # when it was opened
    latest_time: float  # when one of its alerts last fired or rose
    members: tuple[str, ...]  # sorted
    addresses: int  # how many there are; `members` may list fewer
    alerts: tuple[str, ...]
    communities: tuple[str, ...]
    watched: tuple[str, ...]  # the watched addresses whose money it is
    merged_into: str | None = None


class Evidence(msgspec.Struct, frozen=True):
    """A change to the whole set of a finding's transfers, of which its record holds an excerpt.

    Adding one again changes nothing. Equal transfers are two only where they come together.
    """

    finding: str  # the id of an alert or a community
    transfers: tuple[Transfer, ...]
    withdrawn: tuple[Transfer, ...] = ()  # taken out first


class Findings(msgspec.Struct, frozen=True):
    """What one call into the engine produced, in order. A later record replaces one with its id."""

    communities: tuple[Community, ...] = ()
    alerts: tuple[Alert, ...] = ()
    rejects: tuple[Reject, ...] = ()
    updates: tuple[Alert, ...] = ()  # open alerts that changed without firing; later than `alerts`
    evidence: tuple[Evidence, ...] = ()
    cases: tuple[Case, ...] = ()

    @property
    def has_records(self) -> bool:
        """Whether there is anything for the history."""
        return bool(self.communities or self.alerts or self.updates or self.evidence or self.cases)

    @classmethod
    def concat(cls, parts: Iterable[Findings]) -> Findings:
        parts = list(parts)
        updates: dict[str, Alert] = {}
        for part in parts:
            for alert in (*part.alerts, *part.updates):
                updates.pop(alert.id, None)
            updates.update((alert.id, alert) for alert in part.updates)
        return cls(
            tuple(community for part in parts for community in part.communities),
            tuple(alert for part in parts for alert in part.alerts),
            tuple(reject for part in parts for reject in part.rejects),
            tuple(updates.values()),
            tuple(change for part in parts for change in part.evidence),
            tuple(case for part in parts for case in part.cases),
        )


class Summary(msgspec.Struct, frozen=True):
    """Totals of the stream so far, and the size of the window now."""

    events: int  # records accepted
    rejected: int
    duplicates: int
    late: int  # records already older than the window when they came
    retracted: int  # records undone because their block was replaced
    unresolved_inputs: int
    nodes: int  # with at least one edge, relays included
    edges: int  # ordered pairs
    transfers: int
    weight: float
    unit: str
    evicted: int  # transfers dropped early to stay within `max_edges`
    first_time: float | None
    watermark: float | None  # the stream's clock: the latest event time accepted
    communities: int  # active now
    tours: int
    tours_accepted: int
    assets: dict[str, str] = {}  # the unit of each asset whose nodes are named `ADDRESS@ASSET`
