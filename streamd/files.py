"""Input as the library and the commands read it: paths, and pandas, Polars or Arrow tables.

Keywords are the settings of the `input` table. A question that follows money is asked of a `Past`,
which on a replay's folder or an archive reads only the histories that the question needs.
"""

from __future__ import annotations

import logging
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from connectors.archive.reading import Archive
from connectors.errors import Doubt, InputError
from connectors.events import EventBatch
from connectors.own import NO_ADDRESSES, OwnAddresses
from connectors.sources.files.archived import archive_among
from connectors.sources.files.source import FileSource
from connectors.span import Span
from connectors.tags import Tag
from streamd.archive.past import COMMAND, DEFAULTS, Finished, Past
from streamd.archive.progress import Progress
from streamd.config.drivers import ArchiveSettings
from streamd.config_loader import load_config
from streamd.graph.spellings import possible_names
from streamd.graph.window import Graph
from streamd.replay.folder import (
    first_time_of,
    is_replay,
    open_archive,
    open_graph,
    open_settings,
    with_lists_of,
)
from streamd.replay.takeover import STATE
from streamd.state.folder import NOTES
from streamd.state.notes import Notes
from streamd.tracing.settings import WatchSettings
from streamd.tracing.wallet_cover import WalletCover
from streamd.tracing.watchlist import NOTHING_NOTED, Lists, Watchlist

T = TypeVar("T")

_LOG = logging.getLogger("streamd")
_NO_LISTS = Lists(WatchSettings())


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

    No address among `own` is guessed to be a service. Refused records raise a warning. A replay's
    folder stands for its archive, and brings its own lists too.
    """
    lists = Lists(WatchSettings(), tuple(tags), own)
    if len(paths) == 1 and (folder := _as_replay(paths[0])):
        if not archive_among(paths):
            raise InputError(f"{folder} holds a replay's results, and no archive; name the log")
        lists = with_lists_of(folder, *open_settings(folder), lists)
    graph, refused, first = Graph(), 0, ""
    for batch in read_events(*paths, **settings):
        graph.apply(batch)
        refused += len(batch.rejects)
        first = first or "".join(f"{r.position}: {r.reason}" for r in batch.rejects[:1])
    if refused:
        warnings.warn(f"{refused:,} records were refused, the first at {first}", stacklevel=2)
    marked(graph, lists)
    return graph


def open_past(source: Any, lists: Lists = _NO_LISTS) -> Past:
    """A graph as it is, or else a path or a table with the roles of `lists` and a replay's own."""
    if isinstance(source, Graph):
        return past_of_graph(source)
    if folder := _as_replay(source):
        window, earlier, tags = open_graph(folder)
        watchlist = marked(window, with_lists_of(folder, earlier, tags, lists), folder)
        return past_of_replay(folder, window, Span(), watchlist)
    if archive := archive_among([source]):
        return past_of_archive(archive, Span(), marked(Graph(), lists))
    return past_of_graph(read_graph(source, tags=lists.tags, own=lists.own))


def past_of_graph(graph: Graph) -> Past:
    """With a window of finite length, nothing tells how much has left it."""
    if graph.horizon > -math.inf:
        return Past(graph)
    began = float(graph.log.time[: graph.log_end].min()) if graph.log_end else None
    return Past(graph, began=lambda: began)


def past_of_replay(
    folder: Path,
    window: Graph,
    span: Span,
    watchlist: Watchlist | None = None,
    settings: ArchiveSettings = DEFAULTS,
) -> Past:
    """A finished replay's last window, and its archive within `span`."""
    began = first_time_of(folder)
    return Past(window, open_archive(folder), _preparing(span, watchlist), lambda: began, settings)


def past_of_archive(
    archive: Archive, span: Span, watchlist: Watchlist, settings: ArchiveSettings = DEFAULTS
) -> Past:
    """An archive within `span`, behind an empty window."""
    window, manifest = Graph(), archive.manifest
    window.unit, window.watchlist = manifest.unit, watchlist
    kept = Finished(archive.folder, Progress(manifest, horizon=math.inf))
    return Past(window, kept, _preparing(span, watchlist), lambda: manifest.first_time, settings)


def marked(graph: Graph, lists: Lists, replay: Path | None = None) -> Watchlist:
    """Give the lists' addresses their roles in the graph, with what people noted in a `replay`."""
    noted = NOTHING_NOTED
    if replay:
        with closing(Notes(replay / STATE / NOTES, read_only=True)) as notes:
            noted, graph.bridges = notes.noted(), notes.bridges()
    watchlist = Watchlist(lists.settings, lists.tags, graph.former_names, lists.own, noted)
    watchlist.mark(graph)
    wallets = WalletCover(graph, watchlist)
    if wallets.advance(graph.log_end):
        watchlist.set_wallets(wallets.tags())
    return watchlist


def ask(
    past: Past, typed: list[str], question: Callable[[Graph], tuple[T, list[str]]], span: Span
) -> tuple[T, list[str], bool]:
    """Put a question about addresses as someone typed them. It gives a result and its notes.

    Returns those, with a note on what was covered, and whether the input lacked any transfers.
    """
    cleaned = (it.encode(errors="replace").decode() for it in typed)
    names = [name for it in cleaned for name in possible_names(it, past.window.former_names)]
    (found, notes), coverage = past.answer(names, question, span=span, bounds=COMMAND)
    notes = [coverage.qualified(text) for text in notes]
    if coverage.source == "archive" or coverage.incomplete:
        notes.append(coverage.summary)
    return found, notes, bool(coverage.incomplete)


def _preparing(span: Span, watchlist: Watchlist | None) -> Callable[[Graph], None]:
    def prepare(graph: Graph) -> None:
        graph.keep_only(*span)
        if watchlist:
            watchlist.mark_present(graph)

    return prepare


def _as_replay(source: Any) -> Path | None:
    is_folder = isinstance(source, str | os.PathLike) and Path(source).is_dir()
    return Path(source) if is_folder and is_replay(Path(source)) else None
