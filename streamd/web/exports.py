"""A finding as a file that another tool can open."""

import io
from collections.abc import Callable
from typing import Literal

import msgspec
import numpy as np

from connectors.spreadsheet import write_csv
from connectors.wording import iso_moment
from streamd.web.labels import Labeller
from streamd.web.markup import visible
from streamd.web.subgraph import Subgraph

Format = Literal["csv", "json", "graphml"]

_JSON_VERSION = 1


def _as_json(subgraph: Subgraph, unit: str, label: Labeller) -> bytes:
    document = {
        "version": _JSON_VERSION,
        "kind": subgraph.kind,
        "unit": unit,
        "totals": subgraph.totals(unit),
        "finding": subgraph.record,
        "nodes": list(map(label, subgraph.names())),
        "transfers": subgraph.transfers,
        **({"units": subgraph.units} if subgraph.units else {}),
        **({"traced": subgraph.traced} if subgraph.traced else {}),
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
        "unit": list(subgraph.units_or(unit)),
        "source_tags": [label(row.source).label for row in rows],
        "target_tags": [label(row.target).label for row in rows],
    }
    if subgraph.principals is not None:
        columns["principal"] = np.array(subgraph.principals, np.float64)
    if subgraph.traced is not None:
        columns["traced"] = np.array(subgraph.traced, np.float64)
    for name, sentences in _statements(subgraph).items():
        columns[name] = [sentences] * len(rows)  # on every row, so that no filter hides it
    write_csv(stream, columns)
    return stream.getvalue().encode()


def _as_graphml(subgraph: Subgraph, unit: str, label: Labeller) -> bytes:
    import networkx as nx

    graph, members = nx.MultiDiGraph(unit=visible(unit)), set(subgraph.members)
    graph.graph.update(_statements(subgraph))
    for named in map(label, subgraph.names()):
        graph.add_node(
            visible(named.node),
            tags=visible(named.label),
            watched=named.watched,
            member=named.node in members,
        )
    for at, row in enumerate(subgraph.transfers):
        attributes = {"weight": row.weight, "time": row.time, "transaction": visible(row.id)}
        attributes["utc"] = iso_moment(row.time)
        if subgraph.units:
            attributes["unit"] = visible(subgraph.units[at])
        if subgraph.principals is not None:
            attributes["principal"] = subgraph.principals[at]
        if subgraph.traced is not None:
            attributes["traced"] = subgraph.traced[at]
        graph.add_edge(visible(row.source), visible(row.target), f"e{at}", **attributes)
    stream = io.BytesIO()
    nx.write_graphml_xml(graph, stream, named_key_ids=True)
    return stream.getvalue()


def _statements(subgraph: Subgraph) -> dict[str, str]:
    said = {"limits": subgraph.limits, "remarks": subgraph.remarks}
    return {name: " ".join(sentences) for name, sentences in said.items() if sentences}


FORMATS: dict[Format, tuple[str, Callable[[Subgraph, str, Labeller], bytes]]] = {
    "csv": ("text/csv", _as_csv),
    "json": ("application/json", _as_json),
    "graphml": ("application/graphml+xml", _as_graphml),
}
