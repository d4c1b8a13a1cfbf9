"""Which nodes of watched addresses have their money followed, when anyone can make tokens."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection

import numpy as np

from connectors.events import SIGNED
from streamd.compute.kernels import Array
from streamd.graph.reading import Role
from streamd.graph.spam import real_dealings
from streamd.graph.window import Graph

# A forger who first forges a receipt can make a payment look real, in as many tokens as it likes.
MOST_UNSIGNED_TOKENS = 16  # that are followed for one address


def are_origins(graph: Graph, nodes: Array, role: Role, origins: Collection[str]) -> Array:
    """For each of (n,) node numbers, whether it is an origin or may become one.

    It needs the `role`, and `origins` names those so far. A node in an unknown token becomes one
    with its first payment that is not spam, and any other with its first transfer that is not.
    """
    watched = np.unique(nodes[graph.has_role(nodes, role)])
    if not len(watched):
        return np.zeros(len(nodes), np.bool_)
    names = graph.names(watched)
    chosen = np.array([name in origins for name in names], np.bool_)
    if not chosen.all():
        new = np.flatnonzero(~chosen)
        dealings = real_dealings(graph, watched[new])
        is_forgeable = graph.forgeable(watched[new]).is_forgeable
        chosen[new] = dealings.any & ~is_forgeable
        paying = sorted(new[dealings.pays & is_forgeable].tolist(), key=names.__getitem__)
        earlier = filter(graph.is_forgeable, origins if paying else ())
        taken = Counter(map(graph.address_of, earlier))
        for at in paying:
            address = graph.address_of(names[at])
            chosen[at] = taken[address] < MOST_UNSIGNED_TOKENS or _has_signed(graph, watched[at])
            taken[address] += chosen[at]
    return np.isin(nodes, watched[chosen])


def is_unproven(graph: Graph, origin: str) -> bool:
    """Whether a stranger can have made all of an origin's payments.

    Such money joins no cases, and a page for it does not stand for one about other money.
    """
    return graph.is_forgeable(origin) and not _has_signed(graph, graph.find(origin))


def _has_signed(graph: Graph, node: int) -> bool:
    if SIGNED not in graph.attribute_names or node < 0:
        return False
    rows = graph.transfers_at(node, graph.degree(node))
    return bool(graph.has_attribute(SIGNED, rows.index[rows.source == node]).any())
