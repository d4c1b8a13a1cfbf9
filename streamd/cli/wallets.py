"""`streamd wallets`."""

import sys

from streamd.cli.options import CONFIG, FilesOrReplay, Shared, taking
from streamd.cli.reading import note, read_graph


@taking("format", "strict", "since", "until", *CONFIG)
def wallets(shared: Shared, files: FilesOrReplay) -> None:
    """Print each Bitcoin address's wallet, as CSV: node, wallet. The largest come first.

    A wallet is the addresses that spent together, never through a CoinJoin.
    It is named by the first of them in alphabetical order.
    """
    import numpy as np
    import pyarrow.compute as pc

    from connectors.arrays import strings, to_arrow, to_numpy
    from connectors.errors import InputError
    from connectors.spreadsheet import write_csv
    from connectors.wording import counted
    from streamd.graph.wallets import all_wallets

    config = shared.config()
    graph = read_graph(files, config)
    if not graph.has_coins:
        raise InputError(
            "wallets need transactions with their inputs and outputs, and the input has none;"
            " give an export of Bitcoin transactions"
        )
    nodes, roots = all_wallets(graph)
    names = strings(graph.names(nodes))
    by_name = to_numpy(pc.array_sort_indices(names), np.uint64)
    _, first, wallet, size = np.unique(roots[by_name], True, True, True)
    order = np.lexsort((first[wallet], -size[wallet]))
    columns = {"node": by_name[order], "wallet": by_name[first[wallet[order]]]}
    write_csv(sys.stdout, {title: names.take(to_arrow(rows)) for title, rows in columns.items()})
    joined = size[size > 1]
    largest = f", the largest of {joined.max():,}" if len(joined) else ""
    note(
        f"{joined.sum():,} of {counted(len(nodes), 'address', 'addresses')} spent with others, in"
        f" {counted(len(joined), 'wallet')}{largest}; each of the rest is a wallet of its own"
    )
