"""One span through an engine of its own, in whichever process is given it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from connectors.events import EventBatch, Reject
from connectors.sources.files.source import FileSource, Order
from streamd.compute.serialization import StateArrays, materialize
from streamd.engine import Engine
from streamd.findings.records import Alert, Community, Evidence, Findings, Summary
from streamd.replay.driver import pieces
from streamd.replay.job import ReplayJob
from streamd.replay.last_jump import settle_last_jump
from streamd.replay.split.survey import Span, clocks_of
from streamd.state.records import CentralityRow, Sample, centrality_rows


@dataclass
class SpanResult:
    """What was open when a span began, and all that happened in it; each in its last state."""

    span: Span
    before: Summary  # at the end of the warm-up
    after: Summary
    communities: dict[str, Community] = field(default_factory=dict)
    alerts: dict[str, Alert] = field(default_factory=dict)
    evidence: list[Evidence] = field(default_factory=list)  # from the warm-up on
    refused: list[Reject] = field(default_factory=list)
    samples: dict[int, Sample] = field(default_factory=dict)  # by records read
    centrality: list[CentralityRow] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    engine: StateArrays | None = None  # of the last span

    def take(self, findings: Findings) -> None:
        self.communities.update((community.id, community) for community in findings.communities)
        self.alerts.update((alert.id, alert) for alert in findings.alerts)
        self.evidence += findings.evidence
        self.refused += findings.rejects

    def sample(self, summary: Summary, records: int) -> None:
        self.samples[records] = Sample.of(summary, summary.watermark or 0.0)


def run_span(shared: tuple[ReplayJob, list[Span]], number: int, _: int) -> SpanResult:
    """Replay span `number` of the job. The signature is that of a task for `Pool.map`."""
    job, span = shared[0], shared[1][number]
    engine, result, records = Engine(job.config, job.tags), None, 0
    evidence: list[Evidence] = []
    for batch, before, is_warm_up in _batches(job, span):
        if is_warm_up:
            evidence += engine.ingest(batch).evidence
            continue
        result, records = result or _begin(engine, span, evidence), before
        for piece, ends_at_sample in pieces(batch, before):
            result.take(engine.ingest(piece))
            records += len(piece)
            if ends_at_sample:
                result.sample(engine.summary(), records)
    result = result or _begin(engine, span, evidence)
    if span.end == math.inf:
        result.take(settle_last_jump(job, engine, result.warnings.append))
        result.take(engine.finish())
        result.sample(engine.summary(), records)
        result.engine = materialize(engine.freeze()())
    else:
        result.take(engine.close_tick())
        result.take(_all_open(engine))
    result.after = engine.summary()
    return result


def _begin(engine: Engine, span: Span, evidence: list[Evidence]) -> SpanResult:
    evidence += engine.close_tick().evidence
    result = SpanResult(span, engine.summary(), engine.summary(), evidence=evidence)
    result.take(_all_open(engine))
    engine.on_analysis = lambda analysis: result.centrality.extend(
        centrality_rows(analysis, engine.monitor.watched)
    )
    return result


def _all_open(engine: Engine) -> Findings:
    return Findings(tuple(engine.communities()), tuple(engine.monitor.open_alerts()))


def _batches(job: ReplayJob, span: Span) -> Iterator[tuple[EventBatch, int, bool]]:
    """The span's records, how many of the log's come before them, and whether they only warm up."""
    clock, records, bounds = -math.inf, 0, [span.start - job.config.window, span.start, span.end]
    order: Order = "time" if span.must_sort else "assume_sorted"
    source = FileSource(job.files, job.config.input, order=order, notify=lambda _: None)
    with closing(source):
        while clock < span.end and (batch := source.poll(1.0)) is not None:
            clocks = clocks_of(batch, clock)
            first, start, end = np.searchsorted(clocks, bounds)
            for low, high, is_warm_up in ((first, start, True), (start, end, False)):
                if low < high:
                    yield batch.slice(int(low), int(high)), records + int(low), is_warm_up
            clock, records = clocks[-1] if len(batch) else clock, records + len(batch)
