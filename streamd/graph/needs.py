"""How a question tells a graph that holds only a part of the past what else it needs."""

from __future__ import annotations

from typing import NamedTuple

from streamd.compute.kernels import Array


class Need(NamedTuple):
    """Nodes whose histories an answer depends on. See `Graph.need`."""

    nodes: Array  # (n,) node numbers
    shares: Array  # (n,) how much of the answer rests on each, from 0 to 1
    only_a_sample: bool  # enough of each history to tell whether the node is a service
    is_optional: bool = False  # without them the answer is more cautious, and still true
