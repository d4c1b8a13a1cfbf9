"""`streamd edges`."""

import sys

from streamd.cli.options import (
    Columns,
    ConfigFile,
    DateOrder,
    FilesOrReplay,
    Format,
    Settings,
    Since,
    Strict,
    Until,
    configure,
)
from streamd.cli.reading import input_flags, read_graph


def edges(
    files: FilesOrReplay,
    format: Format = None,
    columns: Columns = None,
    date_order: DateOrder = None,
    strict: Strict = False,
    since: Since = None,
    until: Until = None,
    config_file: ConfigFile = None,
    settings: Settings = None,
) -> None:
    """Print the graph as read, as CSV: source, target, weight, count."""
    import numpy as np
    import pyarrow.compute as pc

    from connectors.arrays import to_arrow, to_numpy
    from connectors.spreadsheet import write_csv

    config = configure(
        config_file, settings, input_flags(format, columns, date_order, strict, since, until)
    )
    graph = read_graph(files, config).snapshot()
    rank = np.argsort(to_numpy(pc.array_sort_indices(graph.names), np.uint64))
    sources = graph.sources()
    order = np.argsort(rank[sources] * len(graph) + rank[graph.indices])
    table = {
        "source": graph.names.take(to_arrow(sources[order])),
        "target": graph.names.take(to_arrow(graph.indices[order])),
        "weight": graph.weight[order],
        "count": graph.count[order],
    }
    write_csv(sys.stdout, table)
