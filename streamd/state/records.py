"""The rows of the history that are not findings."""

from __future__ import annotations

from collections.abc import Iterable

import msgspec

from streamd.findings.records import Summary
from streamd.recompute.analysis import Analysis

CentralityRow = tuple[float, str, str, float, int]  # time, method, node, score, rank

_TOP_NODES = 100


class Sample(msgspec.Struct, frozen=True):
    """The stream at one moment: by the wall clock in the daemon, by event time in a replay."""

    time: float
    events: int  # so far
    nodes: int
    edges: int
    transfers: int
    communities: int

    @classmethod
    def of(cls, summary: Summary, time: float) -> Sample:
        sizes = summary.nodes, summary.edges, summary.transfers, summary.communities
        return cls(time, summary.events, *sizes)


class CentralityPoint(msgspec.Struct, frozen=True):
    """A node's centrality in one recompute."""

    time: float
    score: float
    rank: int


def centrality_rows(analysis: Analysis, watched: Iterable[str]) -> list[CentralityRow]:
    """What the history keeps of a recompute: the most central nodes, and the watched ones."""
    found = analysis.find_all(watched)
    rows = []
    for method, scores in analysis.scores.items():
        nodes = sorted({*analysis.ranking(method)[:_TOP_NODES], *found[found >= 0]})
        for node, name in zip(nodes, analysis.names_of(nodes), strict=True):
            if rank := int(analysis.rank(method, node)):
                rows.append((analysis.time, method, name, float(scores.values[node]), rank))
    return rows
