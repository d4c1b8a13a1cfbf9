"""Input as the library reads it: paths, and pandas, Polars or Arrow tables.

Keywords are the settings of the `input` table.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

from connectors.errors import Doubt
from connectors.events import EventBatch
from connectors.own import NO_ADDRESSES, OwnAddresses
from connectors.sources.files.source import FileSource
from connectors.tags import Tag
from streamd.config_loader import load_config
from streamd.graph.window import Graph
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Watchlist

_LOG = logging.getLogger("streamd")


def read_events(*paths: Any, **settings: Any) -> Iterator[EventBatch]:
    """Batches for `Engine.ingest`, in time order. Each lists the records that were refused."""
    config = load_config(overrides={f"input.{name}": value for name, value in settings.items()})
    with closing(FileSource(paths, config.input, notify=_log)) as source:
        yield from source


def _log(text: str) -> None:
    """A doubt about the numbers shows even where logging has not been set up."""
    _LOG.log(logging.WARNING if isinstance(text, Doubt) else logging.INFO, text)


def read_graph(
    *paths: Any, tags: Iterable[Tag] = (), own: OwnAddresses = NO_ADDRESSES, **settings: Any
) -> Graph:
    """The whole input as one graph, in which traces end at the services among `tags`.

    No address among `own` is guessed to be a service. Refused records raise a warning.
    """
    graph, refused, first = Graph(), 0, ""
    for batch in read_events(*paths, **settings):
        graph.apply(batch)
        refused += len(batch.rejects)
        first = first or "".join(f"{r.position}: {r.reason}" for r in batch.rejects[:1])
    if refused:
        warnings.warn(f"{refused:,} records were refused, the first at {first}", stacklevel=2)
    Watchlist(WatchSettings(), tags, own=own).mark(graph)
    return graph
