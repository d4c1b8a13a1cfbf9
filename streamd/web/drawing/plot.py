"""A line plot over a few named values, as SVG that needs no script."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from connectors.wording import amount, percent, short
from streamd.web.markup import Content, Markup, tag

_WIDTH, _HEIGHT = 720, 260
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 700, 12, 212
_DIVISIONS = 4
_MOST_LABELS = 10


class Line(NamedTuple):
    name: str
    tone: str  # a class of the style sheet
    values: Sequence[float | None]  # None leaves a gap


def draw_plot(
    labels: Sequence[str], lines: Sequence[Line], caption: str, *, shares: bool = False
) -> Content:
    """The labels are spaced evenly. The vertical axis starts at 0; for `shares` it ends at 100%."""
    highest = max(value or 0 for line in lines for value in line.values)
    top, text = (1.0, percent) if shares else (_DIVISIONS * _round_step(highest), amount)
    xs = [_LEFT + (_RIGHT - _LEFT) * (at + 0.5) / len(labels) for at in range(len(labels))]

    def y_of(value: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * value / top

    grid = (
        (
            tag("line", x1=_LEFT, x2=_RIGHT, y1=y_of(level), y2=y_of(level)),
            tag("text", text(level), x=_LEFT - 8, y=y_of(level) + 4, text_anchor="end"),
        )
        for level in (top * part / _DIVISIONS for part in range(_DIVISIONS + 1))
    )
    shown = list(zip(labels, xs, strict=True))[:: math.ceil(len(labels) / _MOST_LABELS)]
    plot = tag(
        "svg",
        grid,
        (
            tag("text", short(label), x=x, y=_BOTTOM + 18, text_anchor="middle")
            for label, x in shown
        ),
        tag("text", caption, x=(_LEFT + _RIGHT) / 2, y=_HEIGHT - 6, class_="caption"),
        (_line(line, xs, y_of, text) for line in lines),
        class_="plot",
        role="img",
        aria_label=f"{' and '.join(line.name for line in lines)} for each value of {caption}",
        viewBox=f"0 0 {_WIDTH} {_HEIGHT}",
        width=_WIDTH,
    )
    legend = tag("p", ((tag("span", it.name, class_=f"badge {it.tone}"), " ") for it in lines))
    return tag("div", legend, plot, class_="figure-frame")


def _line(
    line: Line, xs: Sequence[float], y_of: Callable[[float], float], text: Callable[[float], str]
) -> Markup:
    path, dots, pen = "", [], "M"
    for x, value in zip(xs, line.values, strict=True):
        if value is not None:
            path += f"{pen}{x:.1f},{y_of(value):.1f}"
            title = tag("title", f"{line.name}: {text(value)}")
            dots.append(tag("circle", title, cx=x, cy=y_of(value), r=4))
        pen = "M" if value is None else "L"
    return tag("g", tag("path", d=path), dots, class_=line.tone)


def _round_step(highest: float) -> int:
    """A whole number of one significant digit, so that the divisions reach `highest`."""
    least = max(highest / _DIVISIONS, 1)
    unit = 10 ** math.floor(math.log10(least))
    return math.ceil(least / unit) * unit
