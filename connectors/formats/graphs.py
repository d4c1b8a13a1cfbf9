"""Graph files, by NetworkX and SciPy. An undirected edge is read as one in each direction."""

from __future__ import annotations

import copy
import io
import re
import shlex
from collections import Counter
from collections.abc import Iterator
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
from connectors.formats.problems import (
    NoGraphError,
    RecordError,
    excerpt,
    parsing_by_library,
    quoted,
)
from connectors.formats.streams import Stream
from connectors.formats.tables.layout import Layout
from connectors.formats.tables.rows import Rows
from connectors.formats.text import decode_text

_EDGES_AT_A_TIME = 16_384
_MOST_FIELDS = 256
_BOTH_WAYS = "an undirected edge is read in both directions"
_MALFORMED = "is malformed or ends early"
_ENDS = ("source", "target")
_INDEX, _INTEGER = "[1-9][0-9]{0,11}", "-?[0-9]{1,18}"
_REAL = r"-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
_GML_NODE_NAME = re.compile(r'\b(id|source|target)\s+("[^"]*"|-?\w+)|"[^"]*"|#.*')
_GML_GRAPH = re.compile(r"^[^#\n\"]*?\bgraph\s*\[", re.MULTILINE)


def read_gml(stream: Stream, context: InputContext) -> Iterator[EventBatch]:
    """Nodes are named by their labels if those are distinct, and otherwise by their ids."""
    text = _text_of(stream)
    with parsing_by_library(f"the GML {_MALFORMED}"):
        graph = nx.parse_gml(_lenient(text), label=None)
    return _batches(_edges(_by_label(graph), context), "GML", context)


def read_graphml(stream: Stream, context: InputContext) -> Iterator[EventBatch]:
    """Nodes are named by their ids. Directed and undirected edges may be mixed."""
    text = _text_of(stream)
    with parsing_by_library(f"the GraphML {_MALFORMED}"):
        root = _xml(text)
        for key in root.iterfind("{*}key"):  # as text, so that one bad value refuses one edge
            key.attrib = {"attr.name": key.get("id", ""), **key.attrib, "attr.type": "string"}
        for element in root.findall(".//{*}graph"):
            directed = element.get("edgedefault") != "undirected"
            element.set("edgedefault", "directed")
            for edge in element.findall("{*}edge"):
                edge.attrib.pop("id", None)  # NetworkX would merge edges that share one
                if edge.attrib.pop("directed", str(directed).lower()) not in ("true", "1"):
                    _add_reverse(element, edge, context)
        document = _in_namespace(root, "http://graphml.graphdrawing.org/xmlns")
        graph = nx.parse_graphml(document, force_multigraph=True)
    return _batches(_edges(graph, context), "GraphML", context)


def read_gexf(stream: Stream, context: InputContext) -> Iterator[EventBatch]:
    """Nodes are named as in GML. The `start` of an edge is its time."""
    text = _text_of(stream)
    with parsing_by_library(f"the GEXF {_MALFORMED}"):
        root = _xml(text)
        for attribute in root.iterfind(".//{*}attribute"):
            attribute.set("type", "string")
        for element in root.findall("{*}graph"):
            default = element.get("defaultedgetype", "undirected")
            element.attrib |= {"defaultedgetype": "directed", "timeformat": "string"}
            for edges in element.findall("{*}edges"):
                for edge in edges.findall("{*}edge"):
                    if edge.attrib.pop("type", default) != "directed":
                        _add_reverse(edges, edge, context)
                for number, edge in enumerate(edges):  # NetworkX would merge those that share one
                    edge.set("id", str(number))
        document = _in_namespace(root, "http://www.gexf.net/1.2draft")
        graph = nx.read_gexf(io.BytesIO(document.encode()))
    edges_read = _edges(_by_label(graph), context)
    renamed = [{"time" if k == "start" else k: v for k, v in edge.items()} for edge in edges_read]
    return _batches(renamed, "GEXF", context)


def read_pajek(stream: Stream, context: InputContext) -> Iterator[EventBatch]:
    """Nodes are named by their labels, or by their numbers where they have none."""
    lines = [line.strip() for line in _text_of(stream).splitlines()]
    text = "\n".join(line for line in lines if line and line[0] != "%")
    sections = re.split(r"^(?=\*)", text, flags=re.MULTILINE)
    labels: dict[str, str] = {}
    edges: list[dict[str, Any]] = []
    # A section at a time: NetworkX reads only the first, and only if every vertex is listed.
    with parsing_by_library(f"the Pajek {_MALFORMED}"):
        for title, *rows in (section.splitlines() for section in sections if section):
            kind = title.split()[0].lower()
            if kind == "*vertices":
                labels = {cells[0]: cells[:2][-1] for cells in map(shlex.split, rows)}
            elif kind in ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix"):
                edges += _edges(_pajek_section(kind, rows), context)
            elif kind != "*network":
                context.note(f"the section {quoted(kind)} is left out")
    if len(set(labels.values())) == len(labels):
        edges = [edge | {end: labels.get(edge[end], edge[end]) for end in _ENDS} for edge in edges]
    return _batches(edges, "Pajek", context)


def read_mtx(stream: Stream, context: InputContext) -> Iterator[EventBatch]:
    """Matrix Market. Rows pay columns, and nodes are numbered from 1 as they are in the file."""
    import scipy.io
    import scipy.sparse

    banner, *lines = _text_of(stream).strip().split("\n")
    with parsing_by_library(f"the Matrix Market {_MALFORMED}"):
        data = _checked_entries("%%" + banner.lstrip("%"), lines)
        rows, columns, entries, _, field, _ = scipy.io.mminfo(io.BytesIO(data))
        if rows != columns or field == "complex":
            raise NoGraphError("it is not a square matrix of real numbers")
        if entries > 2 * len(data):  # SciPy would make room for them all
            raise ValueError(f"it announces {entries:,} entries")
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(data)))
    cells = zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=True)
    edges = [{"source": i + 1, "target": j + 1, "weight": value} for i, j, value in cells if value]
    return _batches(edges, "Matrix Market", context)


def _checked_entries(banner: str, lines: list[str]) -> bytes:
    """SciPy reads as much of a line as it can make sense of, and crashes on some."""
    words, kept = banner.lower().split(), [" ".join(banner.split())]
    size, entry = rf"{_INDEX} {_INDEX}", _INTEGER if "integer" in words else _REAL
    if "coordinate" in words:
        size, entry = f"{size} {_INDEX}", size if "pattern" in words else f"{size} {entry}"
    for number, line in enumerate(lines, 2):
        if (text := " ".join(line.split())) and text[0] != "%":
            if not re.fullmatch(size if len(kept) == 1 else entry, text):
                raise ValueError(f"line {number} is {quoted(text)}")
            kept.append(text)
    return "\n".join([*kept, ""]).encode()


def _pajek_section(kind: str, rows: list[str]) -> Any:
    if kind == "*matrix":
        cells = ((i, j, v) for i, r in enumerate(rows, 1) for j, v in enumerate(r.split(), 1))
        kind, rows = "*arcs", [f"{i} {j} {value}" for i, j, value in cells if float(value)]
    elif kind.endswith("list"):
        pairs = (f"{first} {other}" for first, *others in map(str.split, rows) for other in others)
        kind, rows = kind.removesuffix("list"), list(pairs)
    for row in rows:  # NetworkX would pass over a short line, and over a weight that is no number
        _, _, *rest = row.split()
        float(rest[0] if rest else 1)
    return nx.parse_pajek(["*vertices 0", kind, *rows])


def _text_of(stream: Stream) -> str:
    try:
        return decode_text(stream.read_all(limits.WHOLE_FILE_BYTES))
    except RecordError as error:
        raise NoGraphError(str(error)) from None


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


def _in_namespace(root: ElementTree.Element, namespace: str) -> str:
    """With the namespace that NetworkX insists on, and that writers leave out or misspell."""
    own = root.tag[: root.tag.rfind("}") + 1]
    for element in root.iter():
        element.tag = element.tag.removeprefix(own)
    root.set("xmlns", namespace)
    return ElementTree.tostring(root, "unicode")


def _add_reverse(
    parent: ElementTree.Element, edge: ElementTree.Element, context: InputContext
) -> None:
    context.note(_BOTH_WAYS)
    source, target = (edge.get(end, "") for end in _ENDS)
    if source != target:
        parent.append(reverse := copy.copy(edge))
        reverse.attrib = edge.attrib | {"source": target, "target": source}


def _by_label(graph: Any) -> Any:
    labels = {node: str(label or "") for node, label in graph.nodes(data="label", default="")}
    distinct = all(labels.values()) and len(set(labels.values())) == len(labels)
    return nx.relabel_nodes(graph, labels) if distinct else graph


def _edges(graph: Any, context: InputContext) -> list[dict[str, Any]]:
    if not graph.is_directed():
        context.note(_BOTH_WAYS)
        graph = graph.to_directed(as_view=True)
    defaults = graph.graph.get("edge_default", {})
    return [
        defaults | fields | {"source": source, "target": target}
        for source, target, fields in graph.edges(data=True)
    ]


def _batches(
    edges: list[dict[str, Any]], format: str, context: InputContext
) -> Iterator[EventBatch]:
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
