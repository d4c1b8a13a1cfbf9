"""Reading the whole input as one graph, for the commands that analyse files."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from connectors.errors import InputError
from connectors.wording import counted, moment, printable

if TYPE_CHECKING:
    from connectors.sources.files.source import FileSource
    from connectors.tags import Tag
    from connectors.watchlists import ListLoader
    from streamd.archive.coverage import Coverage
    from streamd.archive.past import Past
    from streamd.config import Config
    from streamd.graph.window import Graph
    from streamd.tracing.watchlist import Lists, Watchlist

_REJECTS_SHOWN = 5
_NAMES_CHECKED = 2000  # transfers whose ends show what kind of addresses the input has


def note(text: str) -> None:
    """A line on standard error. Control characters from a user's file never reach the terminal."""
    sys.stderr.write(f"{printable(text)}\n")


def read_graph(files: Sequence[str], config: Config) -> Graph:
    """All the files, or all that a replay kept, as one graph. Standard error says what was read."""
    from connectors.sources.files.source import read_in_time_order

    if folder := _replay_among(files):
        from streamd.files import past_of_replay

        window = _read_replay(folder, config)[0]
        return whole_of(past_of_replay(folder, window, config.input.span), config)
    return read_in_time_order(files, config.input, note, _graph_of)


def read_tagged(files: Sequence[str], config: Config) -> tuple[Graph, Watchlist]:
    """The graph, with its watched addresses and services marked; of a replay, its last window."""
    past, watchlist = read_past(files, config, in_memory=True)
    if _replay_among(files):
        note(f"{past.window_coverage().summary} For all of the past, name the log or the archive.")
    return past.window, watchlist


def read_past(
    files: Sequence[str], config: Config, *, in_memory: bool = False
) -> tuple[Past, Watchlist]:
    """The input to ask questions of, with its roles marked. A replay brings its own lists too.

    An archive stays on disk, and a question reads what it needs, unless it is wanted `in_memory`.
    """
    from connectors.sources.files.archived import announce, archive_among
    from connectors.watchlists import ListLoader
    from streamd.files import marked, past_of_archive, past_of_graph, past_of_replay
    from streamd.graph.window import Graph

    loader = ListLoader(note)
    lists = load_lists(loader, config)
    if folder := _replay_among(files):
        from streamd.replay.folder import with_lists_of

        graph, earlier, earlier_tags = _read_replay(folder, config)
        lists = with_lists_of(folder, earlier, earlier_tags, lists)
    elif not (in_memory or config.watch.wallets) and (archive := archive_among(files)):
        announce(archive, config.input, note)
        note_counts(watchlist := marked(Graph(), lists))
        return past_of_archive(archive, config.input.span, watchlist, config.archive), watchlist
    else:
        graph = read_graph(files, config)
    latest = graph.all_transfers(max(graph.log_end - _NAMES_CHECKED, 0))
    loader.check(graph.names([*latest.source, *latest.target]))
    note_counts(watchlist := marked(graph, lists, folder))
    if folder:
        return past_of_replay(
            folder, graph, config.input.span, watchlist, config.archive
        ), watchlist
    return past_of_graph(graph), watchlist


def link_bridges(past: Past, links: Sequence[str] | None) -> None:
    """Add those of `--link` to the links that a replay's folder has."""
    from streamd.archive.bridges import find_bridge

    for link in links or ():
        deposit, sign, payout = link.partition("=")
        if not (deposit and sign and payout):
            raise InputError(f'--link "{link}": write it as DEPOSIT=PAYOUT, with their ids')
        past.window.bridges = (find_bridge(past, deposit, payout), *past.window.bridges)


def whole_of(past: Past, config: Config) -> Graph:
    """Everything as one graph, for a command that needs it all."""
    graph, coverage = past.whole(config.max_edges)
    note_coverage(coverage)
    return graph


def note_coverage(coverage: Coverage) -> None:
    """Say what an answer covers, unless that is simply all of the input."""
    if coverage.source == "archive" or coverage.incomplete:
        note(coverage.summary)


def load_lists(loader: ListLoader, config: Config) -> Lists:
    """The files of `--watch`, `--tags` and `--own`."""
    from streamd.tracing.watchlist import Lists

    watch = config.watch
    return Lists(watch, loader.load(watch.lists, watch.tags), loader.load_own(watch.own))


def note_counts(watchlist: Watchlist) -> None:
    """Say how many addresses have each property, if any list was given."""
    settings = watchlist.settings
    if any(counts := watchlist.counts()) or settings.lists or settings.tags or settings.own:
        note(str(counts))


def refuse_replays(files: Sequence[str]) -> None:
    """For the commands that need every record, which a replay keeps only in its archive."""
    from connectors.archive.layout import find_archive

    if (folder := _replay_among(files)) and not find_archive(folder):
        raise InputError(
            f"{folder} holds a replay's results, not its log, and has no archive; "
            "name the log instead"
        )


def _replay_among(files: Sequence[str]) -> Path | None:
    folders = [Path(file) for file in files if Path(file).is_dir()]
    if not folders:
        return None
    from streamd.replay.folder import is_replay

    folder = next(filter(is_replay, folders), None)
    if folder and len(files) > 1:
        raise InputError(f"{folder} is a replay's folder, which is read alone; leave out the rest")
    return folder


def _read_replay(folder: Path, config: Config) -> tuple[Graph, Config, tuple[Tag, ...]]:
    from streamd.replay.folder import open_graph

    if config.input.format != "auto" or config.input.columns:
        note(f"{folder} is a replay's folder: its log was read then, so the format is not used")
    graph, earlier, tags = open_graph(folder)
    window = earlier.window
    span = f"its last window ({window}), up to {moment(graph.clock)}"
    graph.keep_only(*config.input.span)
    note(
        f"read the replay in {folder}{'' if math.isinf(window) else f', with {span}'}: "
        f"{counted(graph.nodes, 'node')}, {counted(graph.edges, 'edge')}"
    )
    return graph, earlier, tags


def _graph_of(source: FileSource) -> Graph:
    from streamd.graph.window import Graph

    graph, rejected, shown = Graph(), 0, list[str]()
    for batch in source:
        graph.apply(batch)
        rejected += len(batch.rejects)
        for reject in batch.rejects[: _REJECTS_SHOWN - len(shown)]:
            shown.append(f"rejected {reject.position}: {reject.reason}")
    for line in shown:
        note(line)
    counts = {
        "rejected": rejected,
        "duplicate": graph.counters.duplicates,
        "evicted, as a graph holds no more": graph.counters.evicted,
    }
    others = "".join(f", {count:,} {what}" for what, count in counts.items() if count)
    note(
        f"{counted(graph.counters.events, 'record')} read{others}: "
        f"{counted(graph.nodes, 'node')}, {counted(graph.edges, 'edge')}"
    )
    return graph
