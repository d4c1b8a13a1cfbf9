"""Compiles the kernels that a first run needs late, by calling them on made-up data.

It runs as a second process and fills the cache, while the run itself compiles the kernels that it
needs first: those that fill the graph, and then those of tours.
"""

import gc

import numpy as np

from streamd.communities.circulation import circulation_of, follow_coins
from streamd.communities.interior import Interior
from streamd.communities.tracker import CommunityTracker
from streamd.config import Config
from streamd.graph.convert import from_edges
from streamd.graph.services import are_services
from streamd.graph.window import Graph
from streamd.recompute.job import Job

_NODES = 2100  # just too many for the methods that only small graphs use


def rehearse() -> None:
    """Run the detectors, the judging of a group and a recompute, in the order of a real run."""
    config, graph = Config(), Graph()
    CommunityTracker(graph, config.detection).rehearse()
    interior = Interior.of(graph, frozenset("abc"))
    circulation_of(graph, interior, are_services(graph, interior.nodes))
    payers = np.arange(2 * _NODES) // 2
    payees = payers // 100 * 100 + np.random.default_rng(0).integers(100, size=len(payers))
    snapshot = from_edges(map(str, range(_NODES)), payers, payees, np.ones(len(payers)))
    Job(snapshot, 0.0, config.recompute, config.methods, (), {}, None, 1.0, None).run("")
    follow_coins(graph, graph.find_all("abc"), np.zeros(3, np.bool_))
    graph.snapshot()


if __name__ == "__main__":
    gc.disable()  # compiling makes millions of objects, and this process is short
    rehearse()
