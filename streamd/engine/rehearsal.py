"""Kernels called on blank data, so that they are compiled or loaded before they are needed."""

import gc

import numpy as np

from streamd.communities.circulation import circulation_of
from streamd.communities.coin_circulation import follow_coins
from streamd.communities.interior import Interior
from streamd.communities.outline import outline_of
from streamd.communities.tracker import CommunityTracker
from streamd.config import Config
from streamd.detectors.detector import Tick
from streamd.graph.convert import from_edges
from streamd.graph.services import are_services
from streamd.graph.window import Graph

_NODES = 2100  # just enough for the ways that a large graph takes


def rehearse_tick() -> None:
    """Those of the detectors, and of judging a group."""
    graph = Graph()
    CommunityTracker(graph, Config().detection).rehearse(Tick(0, 1))
    interior = Interior.of(graph, frozenset("abc"))
    circulation_of(graph, interior, are_services(graph, interior.nodes))
    outline_of(interior)


def rehearse() -> None:
    """Those that come late in a first run.

    The run itself compiles the kernels that fill a graph meanwhile, and then those of tours.
    """
    from streamd.recompute.job import Job  # brings in SciPy

    rehearse_tick()
    config, graph = Config(), Graph()
    payers = np.arange(2 * _NODES) // 2
    payees = payers // 100 * 100 + np.random.default_rng(0).integers(100, size=len(payers))
    snapshot = from_edges(map(str, range(_NODES)), payers, payees, np.ones(len(payers)))
    Job(snapshot, 0.0, config.recompute, config.methods, (), {}, None, 1.0, None).run("")
    follow_coins(graph, graph.find_all("abc"), np.zeros(3, np.bool_))
    graph.snapshot()


if __name__ == "__main__":
    gc.disable()  # compiling makes millions of objects, and this process is short
    rehearse()
