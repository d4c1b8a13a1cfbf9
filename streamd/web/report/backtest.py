"""A backtest on one page: what each value of a setting would have raised, and how rightly."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from connectors.wording import counted, percent
from streamd.alerts.backtest import Trial
from streamd.web.drawing.plot import Line, draw_plot
from streamd.web.markup import Content, tag
from streamd.web.report.document import card, document, table

_DEFINITIONS = (
    "An address is flagged if an alert names it. Precision is the share of the flagged and labelled"
    " addresses that are illicit. Recall is the share of the illicit addresses that are flagged."
    " A page is an alert of severity warning or critical."
)


def write_backtest(path: Path, key: str, trials: Sequence[Trial], facts: Sequence[str]) -> None:
    """`key` is the setting that was swept. `facts` say what was read, and with which labels."""
    values, results = [it.value for it in trials], [it.result for it in trials]
    shares = (
        Line("Precision", "info", [it.precision for it in results]),
        Line("Recall", "labelled", [it.recall for it in results]),
    )
    counts = (
        Line("Alerts", "info", [it.alerts for it in results]),
        Line("Pages", "warning", [it.pages for it in results]),
    )
    rule = "all rules" if results[0].rule == "all" else f"the rule {results[0].rule}"
    about = " · ".join([key, counted(trials[0].records, "record"), *facts])
    is_scored = any(value is not None for line in shares for value in line.values)
    sections = (
        tag("header", tag("h1", f"Backtest of {rule}"), tag("p", about)),
        card("Precision and recall", draw_plot(values, shares, key, shares=True))
        if is_scored
        else None,
        card("Alerts and pages", draw_plot(values, counts, key)),
        card("Each value", _table(trials), tag("p", _DEFINITIONS, class_="note"), _notes(trials)),
    )
    path.write_bytes(document("streamd backtest", sections))


def _table(trials: Sequence[Trial]) -> Content:
    rows = []
    for value, it, *_ in trials:
        counts = (f"{count:,}" for count in (it.alerts, it.pages, it.nodes, it.illicit, it.benign))
        shares = ("-" if share is None else percent(share) for share in (it.precision, it.recall))
        rows.append((tag("code", value), *counts, *shares))
    headings = "Value", "Alerts", "Pages", "Flagged", "Illicit", "Benign", "Precision", "Recall"
    return table(headings, rows)


def _notes(trials: Sequence[Trial]) -> Content:
    return (
        tag("p", f"At {it.value}: {note}.", class_="note") for it in trials for note in it.notes
    )
