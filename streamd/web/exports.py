"""A finding as a file that another tool can open."""

import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import msgspec
import numpy as np

from connectors.spreadsheet import write_csv
from connectors.wording import iso_moment
from streamd.findings.records import Transfer
from streamd.web.labels import Labeller
from streamd.web.markup import visible

Format = Literal["csv", "json", "graphml"]

_JSON_VERSION = 1


@dataclass(frozen=True)
class Subgraph:
    """A finding, cluster, address or trace, as the addresses and transfers to draw or export."""

    kind: Literal["community", "alert", "cluster", "address", "trace"]
    name: str
    record: msgspec.Struct  # as its own route returns it
    members: Sequence[str]
    transfers: Sequence[Transfer]

    def names(self) -> list[str]:
        """The members, then every other end of a transfer, once each."""
        ends = (name for row in self.transfers for name in (row.source, row.target))
        return list(dict.fromkeys((*self.members, *ends)))

    def file_stem(self) -> str:
        """A file name that is safe in a header and on any disk."""
        return f"streamd-{self.kind}-{re.sub('[^A-Za-z0-9]+', '-', self.name)[:64]}".rstrip("-")


def _as_json(subgraph: Subgraph, unit: str, label: Labeller) -> bytes:
    document = {
        "version": _JSON_VERSION,
        "kind": subgraph.kind,
        "unit": unit,
        "finding": subgraph.record,
        "nodes": list(map(label, subgraph.names())),
        "transfers": subgraph.transfers,
    }
    return msgspec.json.format(msgspec.json.encode(document), indent=2) + b"\n"


def _as_csv(subgraph: Subgraph, unit: str, label: Labeller) -> bytes:
    rows, stream = subgraph.transfers, io.StringIO()
    columns = {
        "source": [row.source for row in rows],
        "target": [row.target for row in rows],
        "weight": np.array([row.weight for row in rows], np.float64),
        "time": [iso_moment(row.time) for row in rows],
        "id": [row.id for row in rows],
        "unit": [unit] * len(rows),
        "source_tags": [label(row.source).label for row in rows],
        "target_tags": [label(row.target).label for row in rows],
    }
    write_csv(stream, columns)
    return stream.getvalue().encode()


def _as_graphml(subgraph: Subgraph, unit: str, label: Labeller) -> bytes:
    import networkx as nx

    graph, members = nx.MultiDiGraph(unit=visible(unit)), set(subgraph.members)
    for named in map(label, subgraph.names()):
        graph.add_node(
            visible(named.node),
            tags=visible(named.label),
            watched=named.watched,
            member=named.node in members,
        )
    for at, row in enumerate(subgraph.transfers):
        attributes = {"weight": row.weight, "time": row.time, "transaction": visible(row.id)}
        graph.add_edge(visible(row.source), visible(row.target), f"e{at}", **attributes)
    stream = io.BytesIO()
    nx.write_graphml_xml(graph, stream, named_key_ids=True)
    return stream.getvalue()


FORMATS: dict[Format, tuple[str, Callable[[Subgraph, str, Labeller], bytes]]] = {
    "csv": ("text/csv", _as_csv),
    "json": ("application/json", _as_json),
    "graphml": ("application/graphml+xml", _as_graphml),
}
