"""The files that a replay leaves for people and programs to read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from connectors.archive.layout import MANIFEST
from connectors.events import Reject
from connectors.sources.files.archived import archive_among
from connectors.sources.files.decoding import list_files
from connectors.spreadsheet import write_csv
from streamd.alerts.backtest import backtest, shortcomings
from streamd.compute.kernels import beside
from streamd.engine import Engine
from streamd.recompute.analysis import Analysis
from streamd.replay.graph_only import totals_of
from streamd.replay.job import ReplayJob, ReplayOutcome
from streamd.replay.takeover import STATE, SUMMARY, write_json, writing_outputs
from streamd.state.folder import HISTORY
from streamd.state.history import History
from streamd.state.inputs import Inputs
from streamd.web.context import RequestContext, StreamStatus
from streamd.web.report.page import write_report

_SHOWN_COMMUNITIES = 5


def fingerprint_inputs(job: ReplayJob) -> Callable[[], Inputs]:
    """Start on it beside the replay's last steps, some of which leave a core idle."""
    if archive := archive_among(job.files):
        files = [archive.folder / MANIFEST]  # which lists the others, each with its rows and times
    else:
        files = [Path(file.path) for file in list_files(job.files) if file.size is not None]
    return beside(lambda: Inputs.of(files, job.config.input), job.config.threads)


def write_outputs(
    job: ReplayJob, engine: Engine, first_rejects: Sequence[Reject], inputs: Callable[[], Inputs]
) -> ReplayOutcome:
    """From the engine at its end, and from the history in the folder's state."""
    out, summary, analysis = job.out, engine.summary(), engine.analysis
    with writing_outputs(out), closing(History(out / STATE / HISTORY, read_only=True)) as history:
        ranked = beside(
            lambda: _write_table(out / "centrality.csv", _centrality(analysis)), job.config.threads
        )
        _write_lines(out / "communities.jsonl", history.each_community())
        _write_lines(out / "alerts.jsonl", history.each_alert())
        _write_lines(out / "cases.jsonl", history.each_case())
        _write_table(out / "clusters.csv", _clusters(analysis))
        span_seconds = (summary.watermark or 0.0) - (summary.first_time or 0.0)
        rules = backtest(
            history.each_alert(),
            span_seconds,
            job.labels,
            rules=job.config.rules.custom,
            address_of=engine.graph.address_of,
        )
        (out / "backtest.json").write_bytes(msgspec.json.format(msgspec.json.encode(rules)) + b"\n")
        stream = StreamStatus("replay", _source_name(job.files))
        write_report(out / "report.html", RequestContext(engine, history, lambda: stream))
        inputs().save(out / STATE)
        ranked()
        write_json(out / SUMMARY, summary)  # the last file: where it stands, the others are whole
        count, best = history.count_communities(), history.communities(limit=_SHOWN_COMMUNITIES)
    notes = [*(analysis.notes if analysis else ())]
    notes += [f"{it[0].upper()}{it[1:]}." for it in shortcomings(engine.monitor.custom_counts())]
    return ReplayOutcome(summary, first_rejects, count, best, rules, notes, totals_of(engine))


def _source_name(files: Sequence[str]) -> str:
    names = ["standard input" if file == "-" else Path(file).absolute().name for file in files]
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return (", ".join(names[:3]) + more).encode(errors="replace").decode()


def _write_lines(path: Path, records: Iterable[msgspec.Struct]) -> None:
    with path.open("wb") as file:
        file.writelines(msgspec.json.encode(record) + b"\n" for record in records)


def _write_table(path: Path, columns: Mapping[str, Any]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_csv(file, columns)


def _centrality(analysis: Analysis | None) -> dict[str, Any]:
    """The first method is `score` and sets the order; any other has a column of its name."""
    if not (analysis and analysis.scores):
        return {"node": [], "score": []}
    first, *others = analysis.scores
    nodes = analysis.ranking(first)
    columns = {"score": first} | {method: method for method in others}
    scores = {column: analysis.scores[method].values[nodes] for column, method in columns.items()}
    return {"node": analysis.name_list[nodes].column(), **scores}


def _clusters(analysis: Analysis | None) -> dict[str, Any]:
    if not (analysis and analysis.clusters):
        return {"node": [], "cluster": []}
    first, *others = analysis.clusters
    ids = analysis.clusters[first].ids
    nodes = np.argsort(ids, kind="stable")[np.count_nonzero(ids < 0) :]
    columns = {"cluster": first} | {method: method for method in others}
    clusters = {column: analysis.clusters[method].ids[nodes] for column, method in columns.items()}
    return {"node": analysis.name_list[nodes].column(), **clusters}
