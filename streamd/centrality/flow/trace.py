"""Where one node's flow ends: the row whose entropy is its split-and-transfer centrality."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from connectors.errors import InputError
from streamd.centrality.flow.centrality import thresholds
from streamd.centrality.flow.choices import TOO_MANY_PATHS, choices_of, refuse_if_hopeless
from streamd.centrality.flow.paths import Choices, Limits, Scratch, follow
from streamd.centrality.settings import FlowSettings
from streamd.compute.kernels import Array
from streamd.findings.results import Scores
from streamd.graph.snapshot import Snapshot
from streamd.graph.view import Direction


@dataclass(frozen=True)
class Trace:
    nodes: NDArray[np.int64]  # no relays
    shares: NDArray[np.float64]  # largest first; they sum to 1
    pruned: float = 0.0  # how much of that was left on the way, not followed to its end
    truncated: bool = False  # the budget ran out before `prune` was reached
    notes: tuple[str, ...] = ()

    def as_scores(self, size: int) -> Scores:
        """The share of each of `size` nodes; NaN where nothing ends."""
        values = np.full(size, np.nan)
        values[self.nodes] = self.shares
        figures = {"pruned": self.pruned} if self.pruned else {}
        return Scores(values, self.truncated, self.notes, figures)


def trace_flow(
    snapshot: Snapshot,
    node: int,
    settings: FlowSettings,
    *,
    direction: Direction = "directed",
    exact: bool = False,
) -> Trace:
    """Where the node's money ends up or, reversed, where it came from. Time plays no part."""
    service = snapshot.service.copy()
    service[node] = False
    choices = choices_of(replace(snapshot, service=service), settings, direction)
    if snapshot.relay[node] and choices.nodes["degree"][node] == 0:
        raise InputError("that transaction has no edge to follow; trace from one of its addresses")
    scratch = Scratch.of(len(snapshot))
    steps = settings.budget // (1 if exact else 25)
    if exact:
        refuse_if_hopeless(choices, np.array([node]), steps)
    # Without cycles no edge is taken twice, so most traces need no pruning at all.
    unpruned = steps if exact else min(steps, 100_000 + 4 * len(choices.target))
    if _finishes(choices, scratch, Limits(0.0, unpruned), node):
        return _result(choices, scratch)
    if exact:
        raise InputError(TOO_MANY_PATHS)
    best = None
    for threshold in thresholds(settings.prune):
        if not _finishes(choices, scratch, Limits(threshold, steps), node):
            best = best or _result(choices, scratch)
            note = f"flow.budget ran out before shares of {settings.prune:g} were reached."
            return replace(best, truncated=True, notes=(*best.notes, note))
        best = _result(choices, scratch)
    return _result(choices, scratch)


def _finishes(choices: Choices, scratch: Scratch, limits: Limits, node: int) -> bool:
    follow(choices, scratch, limits, int(node))
    return bool(scratch.row[0]["steps"] <= limits.steps)


def _result(choices: Choices, scratch: Scratch) -> Trace:
    ended = _past_relays(choices, scratch.held["ended"])
    nodes = np.flatnonzero(ended)
    nodes = nodes[np.argsort(-ended[nodes], kind="stable")]
    pruned = float(scratch.row[0]["pruned"])
    note = f"Pruning left {100 * pruned:.3g}% of the flow where it stood, short of its end."
    return Trace(nodes, ended[nodes], pruned, notes=(note,) if pruned else ())


def _past_relays(choices: Choices, ended: Array) -> Array:
    """Flow that was pruned at a relay goes on to the relay's payees."""
    ended = ended.copy()
    for relay in np.flatnonzero(choices.nodes["relay"] & (ended > 0)):
        edges = choices.edges_of(int(relay))
        ended[choices.target[edges]] += ended[relay] * choices.share[edges]
    ended[choices.nodes["relay"]] = 0.0
    return ended
