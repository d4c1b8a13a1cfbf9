"""What a ledger amounts to once it is in the graph."""

from collections import Counter

from streamd.graph.window import Graph

A, B, C, D = ("0x" + pair * 20 for pair in ("a1", "b2", "c3", "d4"))
OAK, ELM = "0x" + "5e" * 20, "0x" + "6f" * 20  # tokens
NOON = 1_717_243_200  # on 1 June 2024


def graph_of(batch):
    graph = Graph()
    graph.apply(batch)
    return graph


def payments(batch):
    """The total of each payer, payee and unit, after duplicates and retractions."""
    graph, totals = graph_of(batch), Counter()
    for each in graph.describe(graph.all_transfers()):
        if each.source != each.target:
            ends = map(graph.address_of, (each.source, each.target))
            totals[(*ends, graph.unit_of(each.source))] += each.weight
    return dict(totals)


def table(header, *rows):
    """CSV with every cell quoted. The header is one text, with commas."""
    return "".join('"' + '","'.join(map(str, row)) + '"\n' for row in (header.split(","), *rows))
