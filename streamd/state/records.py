"""The rows of the history that are not findings."""

import msgspec

from streamd.findings.records import Summary


class Sample(msgspec.Struct, frozen=True):
    """The stream at one moment: by the wall clock in the daemon, by event time in a replay."""

    time: float
    events: int  # so far
    nodes: int
    edges: int
    transfers: int
    communities: int

    @classmethod
    def of(cls, summary: Summary, time: float) -> "Sample":
        sizes = summary.nodes, summary.edges, summary.transfers, summary.communities
        return cls(time, summary.events, *sizes)


class Standing(msgspec.Struct, frozen=True):
    """A node's centrality in one recompute."""

    time: float
    score: float
    rank: int
