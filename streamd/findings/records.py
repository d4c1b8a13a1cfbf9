"""The findings that leave the engine. Their fields are those of the output files and the API."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

import msgspec

from connectors.events import Reject

Severity = Literal["info", "warning", "critical"]
Shape = Literal[
    "ring", "cycle", "dense", "scatter-gather", "hub", "wallet", "mesh",
    "layering", "gather-scatter", "fan-out", "fan-in", "chain",
]  # fmt: skip
Status = Literal["active", "dissolved", "merged", "displaced"]
Happening = Literal["formed", "grew", "shrank", "merged", "split", "dissolved", "displaced"]


class Transfer(msgspec.Struct, frozen=True):
    """One payment, or one payer's share of one output of a transaction."""

    source: str
    target: str
    weight: float
    time: float  # epoch seconds, as every time here
    id: str = ""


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
    scatter: float = 0.0  # of a flow: the entropy of where its money came to rest
    depth: float = 0.0  # of a flow: how many times the money was passed on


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
