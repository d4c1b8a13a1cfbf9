"""Streaming payment forensics with entropy-based graph analysis.

The names in `__all__` are the library. Each is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from connectors.errors import InputError
    from connectors.events import EventBatch
    from connectors.watchlists import load_own, load_tags
    from streamd.config_loader import load_config
    from streamd.engine import Engine
    from streamd.files import read_events, read_graph
    from streamd.graph.window import Graph
    from streamd.library import (
        absorption_clusters,
        cdce_clusters,
        clique_centrality,
        density_centrality,
        distance_clusters,
        find_communities,
        find_paths,
        flow_centrality,
        influence_centrality,
        markov_centrality,
        path_centrality,
        screen,
        to_table,
        topic_centrality,
        tour_centrality,
        trace,
        trust_centrality,
        twisted_clusters,
    )

__all__ = [
    "Engine",
    "EventBatch",
    "Graph",
    "InputError",
    "absorption_clusters",
    "cdce_clusters",
    "clique_centrality",
    "density_centrality",
    "distance_clusters",
    "find_communities",
    "find_paths",
    "flow_centrality",
    "influence_centrality",
    "load_config",
    "load_own",
    "load_tags",
    "markov_centrality",
    "path_centrality",
    "read_events",
    "read_graph",
    "screen",
    "to_table",
    "topic_centrality",
    "tour_centrality",
    "trace",
    "trust_centrality",
    "twisted_clusters",
]

# The rest are in `streamd.library`.
_MODULES = {
    "InputError": "connectors.errors",
    "EventBatch": "connectors.events",
    "load_own": "connectors.watchlists",
    "load_tags": "connectors.watchlists",
    "load_config": "streamd.config_loader",
    "Engine": "streamd.engine",
    "read_events": "streamd.files",
    "read_graph": "streamd.files",
    "Graph": "streamd.graph.window",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'streamd' has no attribute {name!r}")
    return getattr(import_module(_MODULES.get(name, "streamd.library")), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
