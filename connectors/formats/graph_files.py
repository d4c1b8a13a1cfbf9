"""GML and GraphML. An undirected edge is read as one in each direction."""

from __future__ import annotations

import html
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

import numpy as np

from connectors.arrays import strings
from connectors.events import EventBatch
from connectors.formats import limits
from connectors.formats.columns import describe
from connectors.formats.context import Context
from connectors.formats.layout import Layout
from connectors.formats.problems import DamageError, NoGraphError, RecordError, excerpt
from connectors.formats.rows import Rows
from connectors.formats.streams import Stream
from connectors.formats.text import decode_text

_GML_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]\n]|[^\s\[\]"]+')
_ENTITY = re.compile(r"&#?\w{1,8};")
_EDGES_AT_A_TIME = 16_384
_MOST_FIELDS = 256
_ENDS = ("source", "target")


@dataclass
class _Graph:
    """What both formats hold. NetworkX refuses a whole file for a repeated edge or label."""

    directed: bool = False
    labels: dict[str, str] = field(default_factory=dict)  # by node id
    defaults: dict[str, str] = field(default_factory=dict)
    edges: list[tuple[int, dict[str, str]]] = field(default_factory=list)  # line and fields
    damage: str = ""


def read_gml(stream: Stream, context: Context) -> Iterator[EventBatch]:
    try:
        text = decode_text(stream.whole(limits.WHOLE_FILE_BYTES))
    except RecordError as error:
        raise NoGraphError(str(error)) from None
    return _batches(_parse_gml(text), "GML", context)


def read_graphml(stream: Stream, context: Context) -> Iterator[EventBatch]:
    return _batches(_GraphML().parse(stream.whole(limits.WHOLE_FILE_BYTES)), "GraphML", context)


def _parse_gml(text: str) -> _Graph:
    graph, line, key, start = _Graph(), 1, "", 0
    path: list[str] = []
    fields: dict[str, str] = {}
    for match in _GML_TOKEN.finditer(text):
        token = match[0]
        line += token.count("\n")
        if token[0] in "#\n":
            continue
        if token == "[" and len(path) < limits.WRAPPERS:
            path.append(key)
            fields, start = ({}, line) if len(path) == 2 else (fields, start)
        elif token == "]" and path and not key:
            if path == ["graph", "edge"]:
                graph.edges.append((start, {k: v for k, v in fields.items() if k != "directed"}))
            elif path == ["graph", "node"] and "id" in fields:
                graph.labels[fields["id"]] = fields.get("label", "")
            path.pop()
        elif token in "[]" or (not key and not token[0].isalpha() and token[0] != "_"):
            graph.damage = f"the GML is malformed or nested too deeply at line {line}"
            return graph
        elif not key:
            key = token
            continue
        elif len(path) == 2:
            fields[key] = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"'))
        elif path == ["graph"] and key == "directed":
            graph.directed = token.strip('"') not in ("0", "false")
        key = ""
    graph.damage = "the GML ends early" if path else ""
    return graph


class _GraphML:
    def __init__(self) -> None:
        self._graph = _Graph(directed=True)
        self._parser = expat.ParserCreate("utf-8")
        self._parser.StartElementHandler, self._parser.EndElementHandler = self._open, self._close
        self._parser.EntityDeclHandler = self._refuse_entity
        self._text: list[str] = []
        self._parser.CharacterDataHandler = self._text.append
        self._names: dict[str, str] = {}  # of the keys, by id
        self._open_elements: list[tuple[str, int, dict[str, str]]] = []

    def parse(self, data: bytes) -> _Graph:
        try:
            self._parser.Parse(decode_text(data).lstrip().encode(), True)
        except (expat.ExpatError, RecordError) as error:
            self._graph.damage = f"the GraphML is malformed or ends early ({error})"
        return self._graph

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        if len(self._open_elements) > 8 * limits.WRAPPERS:
            raise RecordError("it is nested too deeply")
        self._text.clear()
        self._open_elements.append((tag, self._parser.CurrentLineNumber, attributes))
        if tag == "graph":
            self._graph.directed = attributes.get("edgedefault") != "undirected"
        elif tag == "key" and "id" in attributes:
            self._names[attributes["id"]] = attributes.get("attr.name", attributes["id"])
        elif tag == "edge":
            attributes.pop("id", None)  # numbered afresh in each file, so no sign of a duplicate

    def _close(self, tag: str) -> None:
        _, line, attributes = self._open_elements.pop()
        parent, _, fields = self._open_elements[-1] if self._open_elements else ("", 0, {})
        text = "".join(self._text).strip()
        self._text.clear()
        if tag == "edge":
            self._graph.edges.append((line, attributes))
        elif tag == "data" and parent == "edge":
            key = attributes.get("key", "")
            fields.setdefault(self._names.get(key, key), text)
        elif tag == "default" and fields.get("for", "all") in ("edge", "all"):
            self._graph.defaults[self._names.get(fields.get("id", ""), "")] = text

    def _refuse_entity(self, *_: Any) -> None:
        raise RecordError("it declares entities, which GraphML has no use for")


def _batches(graph: _Graph, format: str, context: Context) -> Iterator[EventBatch]:
    used = Counter(name for _, fields in graph.edges for name in fields) + Counter(
        graph.defaults.keys()
    )
    header = [*_ENDS, *(name for name, _ in used.most_common(_MOST_FIELDS) if name not in _ENDS)]
    roles = context.chosen.for_header(header) | {"source": 0, "target": 1}
    if len(roles) < len(context.chosen.named) or max(roles.values()) >= len(header):
        raise NoGraphError(f"--columns does not fit its edges' fields, {', '.join(header)}")
    if format == "GML" and "id" in roles and header[roles["id"]] == "id":
        del roles["id"]
    way = "directed" if graph.directed else "undirected (each edge is read in both directions)"
    context.note(f"{format}, {way}, {describe(roles, header)}")
    labels = graph.labels
    if not all(labels.values()) or len(set(labels.values())) < len(labels):
        labels = {}  # they cannot stand for the nodes
    rows = Rows(context, Layout("edges", 0, len(header), header, roles), "line")
    for start in range(0, len(graph.edges), _EDGES_AT_A_TIME):
        yield _batch(graph, graph.edges[start : start + _EDGES_AT_A_TIME], labels, rows)
    if graph.damage:
        raise DamageError(graph.damage)


def _batch(
    graph: _Graph, edges: list[tuple[int, dict[str, str]]], labels: dict[str, str], rows: Rows
) -> EventBatch:
    lines, records = [], []
    for line, fields in edges:
        source, target = (labels.get(fields.get(end, ""), fields.get(end, "")) for end in _ENDS)
        one_way = fields.get("directed", str(graph.directed).lower()) in ("true", "1")
        for ends in dict.fromkeys([(source, target), (target, source)][: 2 - one_way]):
            lines.append(line)
            records.append(graph.defaults | fields | dict(zip(_ENDS, ends, strict=True)))
    header, by_line = rows.layout.header or (), dict(edges)
    columns = {
        at: strings([record.get(header[at], "") for record in records])
        for at in rows.layout.roles.values()
    }
    return rows.of_columns(columns, np.array(lines), [], lambda line: excerpt(str(by_line[line])))
