"""`streamd edges`."""

import sys

from streamd.cli.options import CONFIG, INPUT, FilesOrReplay, Shared, taking
from streamd.cli.reading import read_graph


@taking(*INPUT, *CONFIG)
def edges(shared: Shared, files: FilesOrReplay) -> None:
    """Print the graph as read, as CSV: source, target, weight, count."""
    import numpy as np
    import pyarrow.compute as pc

    from connectors.arrays import to_arrow, to_numpy
    from connectors.spreadsheet import write_csv

    config = shared.config()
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
