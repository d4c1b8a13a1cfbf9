"""Whether a community in an unknown token is worth an alert: its maker can draw any pattern."""

from __future__ import annotations

from typing import Literal

import numpy as np

from connectors.events import SIGNED
from streamd.findings.records import Community
from streamd.graph.spam import FORGED
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph

# "unproven" has no forged transfer to speak of, but nothing shows that its payers have acted.
Proof = Literal["real", "unproven", "forged"]

MOST_UNPROVEN = 3  # active communities of that kind that may have alerts at a time
_MEMBERS, _ROWS = 200, 1000  # that are read; of a member, its latest transfers
_FORGED_SHARE = 0.5  # of the principal


def proof_of(graph: Graph, community: Community) -> Proof:
    """By the payments among its addresses, as the window has them."""
    if not graph.is_forgeable(community.members[0]):
        return "real"
    nodes = graph.find_all([*community.sources, *community.members, *community.destinations])
    parts = [graph.transfers_at(node, _ROWS).index for node in nodes[:_MEMBERS].tolist()]
    rows = Transfers.at(graph.log, np.unique(np.concatenate(parts)))
    rows = rows[np.isin(rows.source, nodes) & np.isin(rows.target, nodes) & (rows.weight > 0)]
    if 2 * rows.weight[graph.has_attribute(SIGNED, rows.index)].sum() > rows.weight.sum():
        return "real"
    forged = rows.weight[graph.has_attribute(FORGED, rows.index)].sum()
    return "forged" if forged >= _FORGED_SHARE * (community.principal or 0.0) else "unproven"
