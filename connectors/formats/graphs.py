"""GML and GraphML, by NetworkX. An undirected edge is read as one in each direction."""

from __future__ import annotations

import copy
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import networkx as nx
import numpy as np

from connectors.arrays import strings
from connectors.events import EventBatch
from connectors.formats import limits
from connectors.formats.context import InputContext
from connectors.formats.ledgers.plan import plan_of
from connectors.formats.ledgers.review import SAMPLE_ROWS
from connectors.formats.problems import DamageError, NoGraphError, RecordError, excerpt
from connectors.formats.streams import Stream
from connectors.formats.tables.layout import Layout
from connectors.formats.tables.rows import Rows
from connectors.formats.text import decode_text

_EDGES_AT_A_TIME = 16_384
_MOST_FIELDS = 256
_ENDS = ("source", "target")
_GML_NODE_NAME = re.compile(r'\b(id|source|target)\s+("[^"]*"|-?\w+)|"[^"]*"|#.*')
_GML_GRAPH = re.compile(r"^[^#\n\"]*?\bgraph\s*\[", re.MULTILINE)


def read_gml(stream: Stream, context: InputContext) -> Iterator[EventBatch]:
    """Nodes are named by their labels if those are distinct, and otherwise by their ids."""
    text = _text_of(stream)
    with _parsing("GML"):
        graph = nx.parse_gml(_lenient(text), label=None)
    return _batches(_by_label(graph), "GML", context)


def read_graphml(stream: Stream, context: InputContext) -> Iterator[EventBatch]:
    """Nodes are named by their ids. Directed and undirected edges may be mixed."""
    text = _text_of(stream)
    with _parsing("GraphML"):
        root = _xml(text)
        for key in root.iterfind("{*}key"):  # as text, so that one bad value refuses one edge
            key.attrib = {"attr.name": key.get("id", ""), **key.attrib, "attr.type": "string"}
        for element in root.findall(".//{*}graph"):
            directed = element.get("edgedefault") != "undirected"
            element.set("edgedefault", "directed")
            for edge in element.findall("{*}edge"):
                edge.attrib.pop("id", None)  # NetworkX would merge edges that share one
                if edge.attrib.pop("directed", str(directed).lower()) not in ("true", "1"):
                    _add_reverse(element, edge)
                    context.note("an undirected edge is read in both directions")
        graph = nx.parse_graphml(_for_networkx(root), force_multigraph=True)
    return _batches(graph, "GraphML", context)


def _text_of(stream: Stream) -> str:
    try:
        return decode_text(stream.read_all(limits.WHOLE_FILE_BYTES))
    except RecordError as error:
        raise NoGraphError(str(error)) from None


@contextmanager
def _parsing(format: str) -> Iterator[None]:
    """NetworkX fails on damage in any way at all."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except Exception as error:
        raise DamageError(
            f"the {format} is malformed or ends early ({excerpt(str(error))})"
        ) from None


def _lenient(gml: str) -> str:
    """NetworkX would refuse a whole file for a repeated edge, or a node that only edges name."""
    values: dict[str, dict[str, None]] = {"id": {}, "source": {}, "target": {}}
    for key, value in _GML_NODE_NAME.findall(gml):
        values.get(key, {})[value] = None
    ends = values["source"] | values["target"]
    nodes = "".join(f"node [ id {end} ]\n" for end in ends if end not in values["id"])
    return _GML_GRAPH.sub(lambda start: f"{start[0]} multigraph 1 {nodes}", gml, count=1)


def _xml(text: str) -> ElementTree.Element:
    if "<!ENTITY" in text:
        raise ValueError("it declares entities, which a graph has no use for")
    return ElementTree.fromstring(text.lstrip())


def _for_networkx(root: ElementTree.Element) -> str:
    """With the namespace that NetworkX insists on, and that writers leave out or misspell."""
    own = root.tag[: root.tag.rfind("}") + 1]
    for element in root.iter():
        element.tag = element.tag.removeprefix(own)
    root.set("xmlns", "http://graphml.graphdrawing.org/xmlns")
    return ElementTree.tostring(root, "unicode")


def _add_reverse(parent: ElementTree.Element, edge: ElementTree.Element) -> None:
    source, target = (edge.get(end, "") for end in _ENDS)
    if source != target:
        parent.append(reverse := copy.copy(edge))
        reverse.attrib = edge.attrib | {"source": target, "target": source}


def _by_label(graph: Any) -> Any:
    labels = {node: str(label) for node, label in graph.nodes(data="label", default="")}
    distinct = all(labels.values()) and len(set(labels.values())) == len(labels)
    return nx.relabel_nodes(graph, labels) if distinct else graph


def _batches(graph: Any, format: str, context: InputContext) -> Iterator[EventBatch]:
    if not graph.is_directed():
        context.note("an undirected edge is read in both directions")
        graph = graph.to_directed(as_view=True)
    defaults = graph.graph.get("edge_default", {})
    edges = [
        defaults | fields | {"source": source, "target": target}
        for source, target, fields in graph.edges(data=True)
    ]
    used = Counter(name for edge in edges for name in edge)
    header = [*_ENDS, *(name for name, _ in used.most_common(_MOST_FIELDS) if name not in _ENDS)]
    plan = plan_of(header, context)
    if not plan.roles:
        raise NoGraphError(f"--columns does not fit its edges' fields, {', '.join(header)}")
    roles = plan.roles | {"source": 0, "target": 1}
    if format != "GraphML" and plan.column("id") == "id":
        del roles["id"]  # numbered afresh in each file, so no sign of a duplicate
    first_rows = [[str(edge.get(name, "")) for name in header] for edge in edges[:SAMPLE_ROWS]]
    layout = Layout("edges", 0, len(header), header, replace(plan, roles=roles))
    rows = Rows(context, layout, first_rows, "edge")
    context.note(f"{format}, {rows}")
    for start in range(0, len(edges), _EDGES_AT_A_TIME):
        part = edges[start : start + _EDGES_AT_A_TIME]
        columns = {
            at: strings([str(edge.get(header[at], "")) for edge in part])
            for at in rows.plan.roles.values()
        }
        numbers = np.arange(len(part)) + start + 1
        yield rows.of_columns(columns, numbers, [], lambda number: excerpt(str(edges[number - 1])))
