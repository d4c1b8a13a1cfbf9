"""A finding as a file that another tool can open."""

import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import msgspec
import numpy as np

from connectors.spreadsheet import write_csv
from streamd.findings.records import Transfer
from streamd.web.labels import Labeller
from streamd.web.markup import visible
from streamd.web.wording import iso_moment

Format = Literal["csv", "json", "graphml"]

_JSON_VERSION = 1


@dataclass(frozen=True)
class Exhibit:
    kind: Literal["community", "alert", "cluster", "address", "trace"]
    name: str
    record: msgspec.Struct  # as its own route returns it
    members: Sequence[str]
    transfers: Sequence[Transfer]

    def names(self) -> list[str]:
        ends = (name for row in self.transfers for name in (row.source, row.target))
        return list(dict.fromkeys((*self.members, *ends)))

    def file_stem(self) -> str:
        return f"streamd-{self.kind}-{re.sub('[^A-Za-z0-9]+', '-', self.name)[:64]}".rstrip("-")


def _as_json(exhibit: Exhibit, unit: str, label: Labeller) -> bytes:
    document = {
        "version": _JSON_VERSION,
        "kind": exhibit.kind,
        "unit": unit,
        "finding": exhibit.record,
        "nodes": list(map(label, exhibit.names())),
        "transfers": exhibit.transfers,
    }
    return msgspec.json.format(msgspec.json.encode(document), indent=2) + b"\n"


def _as_csv(exhibit: Exhibit, unit: str, label: Labeller) -> bytes:
    rows, stream = exhibit.transfers, io.StringIO()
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


def _as_graphml(exhibit: Exhibit, unit: str, label: Labeller) -> bytes:
    import networkx as nx

    graph, members = nx.MultiDiGraph(unit=visible(unit)), set(exhibit.members)
    for named in map(label, exhibit.names()):
        graph.add_node(
            visible(named.node),
            tags=visible(named.label),
            watched=named.watched,
            member=named.node in members,
        )
    for at, row in enumerate(exhibit.transfers):
        attributes = {"weight": row.weight, "time": row.time, "transaction": visible(row.id)}
        graph.add_edge(visible(row.source), visible(row.target), f"e{at}", **attributes)
    stream = io.BytesIO()
    nx.write_graphml_xml(graph, stream, named_key_ids=True)
    return stream.getvalue()


FORMATS: dict[Format, tuple[str, Callable[[Exhibit, str, Labeller], bytes]]] = {
    "csv": ("text/csv", _as_csv),
    "json": ("application/json", _as_json),
    "graphml": ("application/graphml+xml", _as_graphml),
}
