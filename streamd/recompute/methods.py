"""Every whole-graph method by name. The recompute, the commands and the library all call these.

To add one, write a function `(snapshot, settings..., options)` that returns `Scores` or `Clusters`,
and give it a line in a table below. It raises `InputError` where it does not apply.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from streamd.centrality.options import Options
    from streamd.findings.results import Clusters, Scores
    from streamd.graph.snapshot import Snapshot
    from streamd.recompute.settings import MethodSettings


def _method(function: str, *tables: str, **keywords: str) -> Callable[..., Any]:
    """`function` is "module:name" within streamd, and gets the config's `tables` as its settings.

    It is imported when it is first called, so that reading a config or printing help loads neither
    SciPy nor the compiler.
    """

    def run(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Any:
        own = [getattr(settings, table) for table in tables]
        options = replace(options, seed=settings.seed, threads=settings.threads)
        return resolve_name(f"streamd.{function}")(snapshot, *own, options, **keywords)

    return run


_TWISTED = "centrality.twisted.centrality:twisted_centrality"

CENTRALITIES: Mapping[str, Callable[[Snapshot, MethodSettings, Options], Scores]] = {
    "markov": _method("centrality.markov.centrality:markov_centrality", "markov"),
    "path": _method("centrality.flow.centrality:path_centrality", "flow"),
    "flow": _method("centrality.flow.centrality:flow_centrality", "flow"),
    "density": _method("centrality.density:density_centrality", "density"),
    "clique": _method("centrality.density:clique_centrality", "density"),
    "influence": _method(_TWISTED, "twisted", measure="influence"),
    "trust": _method(_TWISTED, "twisted", measure="trust"),
    "topic": _method(_TWISTED, "twisted", measure="topic"),
    "tour": _method("centrality.tours:tour_centrality", "walker"),
}
CLUSTERINGS: Mapping[str, Callable[[Snapshot, MethodSettings, Options], Clusters]] = {
    "absorption": _method(
        "clustering.absorption.clusters:absorption_clusters", "absorption", "markov"
    ),
    "cdce": _method("clustering.cdce:cdce_clusters", "density"),
    "twisted": _method("clustering.twisted:twisted_clusters", "twisted"),
}

# The names that a config and a command accept.
if TYPE_CHECKING:
    CentralityMethod = str
    ClusterMethod = str
else:
    CentralityMethod = Literal[tuple(CENTRALITIES)]
    ClusterMethod = Literal[tuple(CLUSTERINGS)]
