"""Every whole-graph method by name. The recompute, the commands and the library all call these.

A method is a function `(snapshot, settings, options)` in a file of this package, and one line in a
table below. It raises `InputError` where it does not apply. Its file is imported when it is first
called, so that reading a config or printing help loads neither SciPy nor the compiler.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from streamd.findings.results import Clusters, Scores
    from streamd.graph.snapshot import Snapshot
    from streamd.recompute.options import Options
    from streamd.recompute.settings import MethodSettings


def _method(module: str, function: str) -> Callable[..., Any]:
    return lambda *given: getattr(import_module(f"{__name__}.{module}"), function)(*given)


CENTRALITIES: Mapping[str, Callable[[Snapshot, MethodSettings, Options], Scores]] = {
    "markov": _method("markov", "centrality"),
    "path": _method("flow", "path"),
    "flow": _method("flow", "flow"),
    "density": _method("density", "density"),
    "clique": _method("density", "clique"),
    "influence": _method("twisted", "influence"),
    "trust": _method("twisted", "trust"),
    "topic": _method("twisted", "topic"),
    "tour": _method("tour", "centrality"),
}
CLUSTERINGS: Mapping[str, Callable[[Snapshot, MethodSettings, Options], Clusters]] = {
    "absorption": _method("markov", "clusters"),
    "cdce": _method("density", "clusters"),
    "twisted": _method("twisted", "clusters"),
}

# The names that a config and a command accept.
if TYPE_CHECKING:
    CentralityMethod = str
    ClusterMethod = str
else:
    CentralityMethod = Literal[tuple(CENTRALITIES)]
    ClusterMethod = Literal[tuple(CLUSTERINGS)]
