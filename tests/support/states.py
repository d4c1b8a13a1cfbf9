"""The graph that a stopped daemon or a replay left in its state folder."""

import math

import msgspec

from streamd.compute.serialization import unnest
from streamd.graph.window import Graph
from streamd.state.checkpoint import read_checkpoint
from streamd.state.folder import CHECKPOINT


def saved_transfers(folder):
    """Each `(source, target, weight, time, id)` of the window, sorted."""
    graph = Graph.restore(
        unnest("engine/graph", read_checkpoint(folder / CHECKPOINT)), math.inf, 10**8
    )
    return sorted(map(msgspec.structs.astuple, graph.describe(graph.all_transfers())))
