"""Reading the whole input as one graph, for the commands that analyse files."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from connectors.formats.problems import printable
from connectors.wording import counted

if TYPE_CHECKING:
    from connectors.sources.files.source import FileSource
    from streamd.config import Config
    from streamd.graph.window import Graph

_REJECTS_SHOWN = 5


def note(text: str) -> None:
    """A line on standard error. Control characters from a user's file never reach the terminal."""
    sys.stderr.write(f"{printable(text)}\n")


def input_flags(
    format: str | None, columns: str | None, date_order: str | None, strict: bool
) -> dict[str, object]:
    """The settings that the shared input options stand for."""
    return {
        "input.format": format,
        "input.columns": columns,
        "input.date_order": date_order,
        "input.strict": strict,
    }


def read_graph(files: Sequence[str], config: Config) -> Graph:
    """All the files as one graph. What was read and refused goes to standard error."""
    from connectors.sources.files.source import read_in_time_order

    return read_in_time_order(files, config.input, note, _graph_of)


def _graph_of(source: FileSource) -> Graph:
    from streamd.graph.window import Graph

    graph, rejected, shown = Graph(), 0, list[str]()
    while (batch := source.poll(1.0)) is not None:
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
