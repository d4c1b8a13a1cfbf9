"""Compiles the kernels that a first run needs late, by calling them on made-up data.

Each of its two parts runs as a process and fills the cache, while the run itself compiles the
kernels that fill the graph. The three take about equally long, and share few steps.
"""

import gc
import os
import sys

import numpy as np

from streamd.communities.circulation import circulation_of, follow_coins
from streamd.communities.interior import Interior
from streamd.communities.tracker import CommunityTracker
from streamd.config import Config
from streamd.graph.convert import from_edges
from streamd.graph.services import are_services
from streamd.graph.wallets import search_wallet
from streamd.graph.window import Graph
from streamd.recompute.job import Job
from streamd.walker.explore import TourPlan
from streamd.walker.refine import refine
from streamd.walker.tours import WalkGraph, WalkLimits

_NODES = 2100  # just too many for the methods that only small graphs use


def rehearse_flows() -> None:
    """Run what asks who is a service: every detector but the tours."""
    graph = Graph()
    are_services(graph, np.zeros(0, np.int32))
    CommunityTracker(graph, Config().detection).rehearse(tours=False)


def rehearse_groups() -> None:
    """Run the tours, a recompute and the judging of a group."""
    config, graph = Config(), Graph()
    CommunityTracker(graph, config.detection).rehearse(tours=True)
    walker = config.detection.walker
    plan = TourPlan(WalkGraph.of(graph, walker), WalkLimits.of(walker), walker, 0)
    refine(plan.walk_graph, plan.limits, plan.walk(np.zeros(0, np.int32), 0), np.zeros(0, np.int64))
    payers = np.arange(2 * _NODES) // 2
    payees = payers // 100 * 100 + np.random.default_rng(0).integers(100, size=len(payers))
    snapshot = from_edges(map(str, range(_NODES)), payers, payees, np.ones(len(payers)))
    Job(snapshot, 0.0, config.recompute, config.methods, (), {}, None, 1.0, None).run("")
    interior = Interior.of(graph, frozenset("abc"))  # by now, the run has compiled the look-up
    circulation_of(graph, interior, np.zeros(3, np.bool_))
    follow_coins(graph, graph.find_all("abc"), np.zeros(3, np.bool_))
    search_wallet(graph.window, graph.find_all("abc"), 0, 1)
    graph.snapshot()


if __name__ == "__main__":
    gc.disable()  # compiling makes millions of objects, and this process is short
    os.nice(2)  # the run needs its own kernels first, and can then go on beside this process
    for part in sys.argv[1:]:
        {"flows": rehearse_flows, "groups": rehearse_groups}[part]()
    os._exit(0)  # the run is waiting, and freeing what the compiler made takes a second
