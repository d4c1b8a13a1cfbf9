"""The report's drawings, as SVG that needs no script. They share the dashboard's styles."""

import cmath
import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

from connectors.wording import amount, counted, moment
from streamd.web.drawing.builder import PIXELS_PER_UNIT, Drawing, DrawingEdge, DrawingNode
from streamd.web.markup import Content, Markup, tag

_RADIUS = 9
_MAX_AMOUNT_LABELS = 12
_MAX_NAME_LABELS = 40
_LABEL_LETTERS, _LABEL_LINES = 24, 2
_MARGIN = complex(165, 56)
_CAPTION_HEIGHT = 30
_TIMELINE_BINS = 80
_TRACK_HEIGHT = 34

# Where a label can stand: its direction from the node, its offset and its anchor.
_SIDES = ((1j, 25j, "middle"), (-1j, -16j, "middle"), (1, 15 + 4j, "start"), (-1, -15 + 4j, "end"))


def draw_graph(drawing: Drawing) -> Markup:
    """An `svg` element with the nodes and edges of `drawing`."""
    at = {node.id: complex(node.x, node.y) for node in drawing.nodes}
    xs, ys = [point.real for point in at.values()], [point.imag for point in at.values()]
    corner = complex(min(xs), min(ys) - _CAPTION_HEIGHT * bool(drawing.columns)) - _MARGIN
    size = complex(max(xs), max(ys)) + _MARGIN - corner
    links = {(edge.source, edge.target) for edge in drawing.edges}
    few = len(drawing.edges) <= _MAX_AMOUNT_LABELS
    captions = (
        tag("text", text, x=column * PIXELS_PER_UNIT, y=corner.imag + 16, class_="caption")
        for column, text in enumerate(drawing.columns)
    )
    return tag(
        "svg",
        captions,
        (_edge(it, at, (it.target, it.source) in links, few) for it in drawing.edges),
        (_node(it, at, links, drawing) for it in drawing.nodes),
        class_="drawing",
        role="img",
        aria_label=f"Transfers among {counted(len(at), 'node')}",
        viewBox=f"{corner.real:.0f} {corner.imag:.0f} {size.real:.0f} {size.imag:.0f}",
        width=size.real,
    )


def omissions(drawing: Drawing) -> str:
    """What a drawing folds or leaves out, in sentences."""
    counts = (drawing.nodes_left_out, "node"), (drawing.edges_left_out, "smaller or backward flow")
    left_out = " and ".join(counted(*each) for each in counts if each[0])
    folded = f"{drawing.folded:,} addresses are folded into groups. " if drawing.folded else ""
    return folded + (f"Not drawn: {left_out}." if left_out else "")


def _edge(edge: DrawingEdge, at: Mapping[str, complex], mutual: bool, labelled: bool) -> Markup:
    start, end = at[edge.source], at[edge.target]
    chord = end - start or 1
    blocked = any(_lies_between(point, start, chord) for point in at.values())
    control = (start + end) / 2 - 1j * chord * (0.16 if mutual or blocked else 0)
    heading, head = _unit(end - control), 6 + edge.thickness
    tip = end - heading * (_RADIUS + 3)
    base, wing = tip - heading * head, heading * 0.5j * head
    middle = (start + 2 * control + end) / 4
    text = amount(edge.mainstat, edge.unit)
    return tag(
        "g",
        tag("title", f"{text} in {counted(edge.secondarystat, 'transfer')}"),
        tag("path", d=f"M{_xy(start)}Q{_xy(control)} {_xy(base)}", stroke_width=edge.thickness),
        tag("polygon", points=" ".join(map(_xy, (tip, base + wing, base - wing)))),
        _amount(text, middle) if labelled else None,
        class_="edge",
    )


def _amount(text: str, at: complex) -> Content:
    width = 7.0 * len(text)
    box = tag("rect", x=at.real - width / 2, y=at.imag - 8, width=width, height=16, rx=6)
    return box, tag("text", text, x=at.real, y=at.imag + 4)


def _node(
    node: DrawingNode, at: Mapping[str, complex], links: Iterable[tuple[str, str]], drawing: Drawing
) -> Markup:
    point = at[node.id]
    bearings = [_unit(at[link[link[0] == node.id]] - point) for link in links if node.id in link]
    crowding = [max(((b / side).real for b in bearings), default=0.0) for side, _, _ in _SIDES]
    xs = [other.real for other in at.values()]
    if drawing.columns and point.real in (min(xs), max(xs)):  # no edge runs outside the columns
        crowding[2 + (point.real == min(xs))] = -2.0
    _, offset, anchor = _SIDES[min(range(4), key=lambda side: round(crowding[side], 1))]
    remark = node.subtitle or ("likely service" if node.service else "")
    wrapped = textwrap.wrap(remark, _LABEL_LETTERS, max_lines=_LABEL_LINES, placeholder="…")
    lines = [(node.title, "name"), *((line, "tagged") for line in wrapped)]
    offset -= 13j * (len(lines) - 1) * (offset.imag < 0)
    texts = (
        tag("text", text, x=offset.real, y=offset.imag + line * 13, class_=f"{kind} {anchor}")
        for line, (text, kind) in enumerate(lines)
    )
    marks = {" watched": node.highlighted, " labelled": node.subtitle, " service": node.service}
    mark = next((name for name, applies in marks.items() if applies), "")
    return tag(
        "g",
        tag("title", "\n".join(filter(None, (node.id, node.subtitle)))),
        tag("circle", r=_RADIUS + 4 * (node.role == "group")),
        texts if node.subtitle or len(drawing.nodes) <= _MAX_NAME_LABELS else None,
        class_=f"node {node.role}{mark}",
        transform=f"translate({_xy(point)})",
    )


def draw_timeline(
    tracks: Sequence[tuple[Content, str, Sequence[float]]], start: float, end: float, noun: str
) -> Markup:
    """For each name, tone and times in `tracks`, a bar for the `noun`s of each span of time."""
    span = (end - start) or 1.0
    binned = [[0] * _TIMELINE_BINS for _ in tracks]
    for (_, _, times), counts in zip(tracks, binned, strict=True):
        for time in times:
            share = min(max((time - start) / span, 0), 1)
            counts[min(int(share * _TIMELINE_BINS), _TIMELINE_BINS - 1)] += 1
    tallest = max(map(max, binned))
    rows = (
        (
            tag("span", name),
            tag("svg", _bars(counts, tallest, noun), class_=f"track {tone}", height=_TRACK_HEIGHT),
            tag("span", f"{sum(counts):,}", class_="number"),
        )
        for (name, tone, _), counts in zip(tracks, binned, strict=True)
    )
    axis = tag("div", tag("span", moment(start)), tag("span", moment(end)), class_="axis")
    return tag("div", rows, tag("span"), axis, class_="tracks")


def _bars(counts: Sequence[int], tallest: int, noun: str) -> Iterator[Markup]:
    for at, count in enumerate(counts):
        if count:
            height = max(4.0, (_TRACK_HEIGHT - 4) * count / tallest)
            yield tag(
                "rect",
                tag("title", counted(count, noun)),
                x=f"{100 * at / len(counts):.2f}%",
                y=_TRACK_HEIGHT - height,
                width=f"{80 / len(counts):.2f}%",
                height=height,
            )


def _lies_between(point: complex, start: complex, chord: complex) -> bool:
    along = (point - start) / chord
    return 0.05 < along.real < 0.95 and math.fabs(along.imag) * abs(chord) < 2 * _RADIUS


def _unit(vector: complex) -> complex:
    return cmath.rect(1, cmath.phase(vector))


def _xy(point: complex) -> str:
    return f"{point.real:.1f},{point.imag:.1f}"
