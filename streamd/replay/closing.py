"""The summary that a replay prints when it ends."""

from __future__ import annotations

import shlex
import textwrap
from collections.abc import Iterator, Sequence

from connectors.wording import amount, counted, moment, percent, printable
from streamd.replay.job import ReplayJob, ReplayOutcome
from streamd.replay.takeover import STATE, SUMMARY
from streamd.state.folder import REJECTS

_WIDTH = 100
_SHOWN_ASSETS = 3


def closing_summary(job: ReplayJob, outcome: ReplayOutcome, seconds: float) -> str:
    lines = [*_reading(job, outcome, seconds), ""]
    if outcome.rules:
        folder = shlex.quote(str(job.out))
        lines += [*_communities(outcome), "", *_rules(outcome, labelled=bool(job.labels)), ""]
        lines += [line for note in outcome.notes for line in _wrap(f"Note: {note}", "")]
        lines += [""] if outcome.notes else []
        lines += [f"Report:   {job.out / 'report.html'}", f"Explore:  streamd serve {folder}"]
        lines += [f"Go live:  streamd run --state {shlex.quote(str(job.out / STATE))} ..."]
    else:
        lines.append(f"Summary:  {job.out / SUMMARY}")
    return "\n".join(map(printable, lines))


def _reading(job: ReplayJob, outcome: ReplayOutcome, seconds: float) -> Iterator[str]:
    summary = outcome.summary
    dates = ""
    if summary.watermark:
        dates = f", from {moment(summary.first_time or 0)} to {moment(summary.watermark)}"
    yield f"Replayed {counted(summary.events, 'record')} in {seconds:.1f} s{dates}."
    sizes = [counted(summary.nodes, "node"), counted(summary.edges, "edge")]
    sizes += [counted(summary.transfers, "transfer")]
    totals = [amount(*total) for total in outcome.totals[:_SHOWN_ASSETS]]
    if (more := len(outcome.totals) - _SHOWN_ASSETS) > 0:
        totals.append(f"amounts of {counted(more, 'other asset')}")
    weight = " and ".join(totals) or amount(summary.weight, summary.unit)
    yield f"The last window ({job.config.window}) holds {', '.join(sizes)}, {weight} in all."
    for count, what in (
        (summary.duplicates, "Duplicates, counted once"),
        (summary.late, "Records older than the window when they came"),
        (summary.retracted, "Records undone with their block"),
        (summary.unresolved_inputs, "Inputs of unknown address or amount"),
        (summary.evicted, "Transfers dropped early to stay within max_edges"),
    ):
        if count:
            yield f"{what}: {count:,}."
    if summary.rejected:
        yield f"Refused {counted(summary.rejected, 'record')}, listed in {job.out / REJECTS}:"
        yield from (f"  {reject.position}: {reject.reason}" for reject in outcome.first_rejects)


def _communities(outcome: ReplayOutcome) -> Iterator[str]:
    if not outcome.communities:
        yield "No community was found."
        return
    found = counted(outcome.communities, "community", "communities")
    yield f"Found {found}, {outcome.summary.communities:,} still active. By score:"
    for community in outcome.best:
        size = counted(len(community.members), "member")
        yield f"  {community.score:.2f}  {community.id}  {community.shape}, {size}"
        yield from _wrap(community.reason, " " * 8)


def _rules(outcome: ReplayOutcome, *, labelled: bool) -> Iterator[str]:
    fired = [rule for rule in outcome.rules if rule.alerts]
    if not fired:
        yield "No rule would have raised an alert."
        return
    rows = [["Rule", "Alerts", "Warning or above", "A day", "Nodes", "Precision", "Recall"]]
    for rule in fired:
        per_day = "-" if rule.per_day is None else amount(round(rule.per_day, 2))
        shares = ["-" if s is None else percent(s) for s in (rule.precision, rule.recall)]
        counts = [f"{rule.alerts:,}", f"{rule.pages:,}", per_day, f"{rule.nodes:,}"]
        rows.append([rule.rule, *counts, *shares])
    yield from _table([row if labelled else row[:-2] for row in rows])


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        yield "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])


def _wrap(text: str, indent: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent=indent, subsequent_indent=indent)
