"""One span through an engine of its own, in whichever process is given it."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
from msgspec import structs

from connectors.events import EventBatch, Reject
from connectors.sources.files.source import FileSource, Order
from streamd.compute.serialization import StateArrays, materialize
from streamd.config import Config
from streamd.engine import Engine
from streamd.findings.records import Alert, Case, Community, Evidence, Findings, Summary
from streamd.replay.job import ReplayJob
from streamd.replay.last_jump import settle_last_jump
from streamd.replay.recording import Trends
from streamd.replay.split.survey import Span, clocks_of

_Numbered = tuple[EventBatch, int]  # and how many of the log's records come before it


@dataclass
class SpanResult:
    """What was open when a span began, and all that happened in it; each in its last state."""

    span: Span
    before: Summary  # at the end of the warm-up
    after: Summary
    communities: dict[str, Community] = field(default_factory=dict)
    alerts: dict[str, Alert] = field(default_factory=dict)
    cases: dict[str, Case] = field(default_factory=dict)
    evidence: list[Evidence] = field(default_factory=list)  # whole, from each finding's start
    refused: list[Reject] = field(default_factory=list)
    trends: Trends = field(default_factory=Trends)
    warnings: list[str] = field(default_factory=list)
    engine: StateArrays | None = None  # of the last span

    def take(self, findings: Findings) -> None:
        self.communities.update((community.id, community) for community in findings.communities)
        self.alerts.update((alert.id, alert) for alert in (*findings.alerts, *findings.updates))
        self.cases.update((case.id, case) for case in findings.cases)
        self.evidence += findings.evidence
        self.refused += findings.rejects


def run_span(shared: tuple[ReplayJob, list[Span]], number: int, _: int) -> SpanResult:
    """Replay span `number` of the job. The signature is that of a task for `Pool.map`.

    Flows and watched money have no time limit, so they are followed from the log's beginning: that
    is the lead-in. Tours and round trips see no further than a window, and start with the warm-up.
    """
    job, span, records = shared[0], shared[1][number], 0
    with closing(_batches(job, span)) as batches:
        past, engine = _OpenEvidence(), Engine(_lead_in_config(job.config), job.tags, own=job.own)
        for batch, _ in _stretch(batches):
            past.take(engine.ingest(batch))
        state = materialize(engine.freeze()())
        del engine  # so that no more than two copies of the window are held
        engine = Engine.restore(state, job.config, job.tags, own=job.own)
        del state
        for batch, _ in _stretch(batches):
            past.take(engine.ingest(batch))
        past.take(engine.close_tick())
        result = _begin(engine, span, past)
        for batch, before in _stretch(batches):
            records = before + len(batch)
            for findings in result.trends.ingest(engine, batch, before):
                result.take(findings)
    if span.end == math.inf:
        result.take(settle_last_jump(job, engine, result.warnings.append))
        result.take(engine.finish())
        result.trends.sample(engine, records)
        result.engine = materialize(engine.freeze()())
    else:
        result.take(engine.close_tick())
        result.take(_all_open(engine))
    result.after = engine.summary()
    return result


class _OpenEvidence:
    """The evidence so far of the findings that have not ended."""

    def __init__(self) -> None:
        self.of: dict[str, list[Evidence]] = {}

    def take(self, findings: Findings) -> None:
        for change in findings.evidence:
            self.of.setdefault(change.finding, []).append(change)
        changed: tuple[Community | Alert, ...] = (*findings.communities, *findings.alerts)
        for finding in changed:
            if finding.status not in ("active", "firing"):
                self.of.pop(finding.id, None)


def _lead_in_config(config: Config) -> Config:
    return structs.replace(
        config,
        walker=structs.replace(config.walker, tours_per_node=0, sweep_share=0.0),
        cycles=structs.replace(config.cycles, enabled=False),
        recompute=structs.replace(config.recompute, periodic=False),
    )


def _begin(engine: Engine, span: Span, past: _OpenEvidence) -> SpanResult:
    evidence = [change for changes in past.of.values() for change in changes]
    result = SpanResult(span, engine.summary(), engine.summary(), evidence=evidence)
    result.take(_all_open(engine))
    result.trends.follow_recomputes(engine)
    return result


def _all_open(engine: Engine) -> Findings:
    return Findings(tuple(engine.communities()), tuple(engine.monitor.open_alerts()))


def _stretch(batches: Iterator[_Numbered | None]) -> Iterator[_Numbered]:
    """Those up to the next None."""
    return iter(lambda: next(batches, None), None)


def _batches(job: ReplayJob, span: Span) -> Generator[_Numbered | None, None, None]:
    """The records of the lead-in, the warm-up and the span, with None after each stretch."""
    clock, records, ends = -math.inf, 0, [span.start - job.config.window, span.start, span.end]
    order: Order = "time" if span.must_sort else "assume_sorted"
    source = FileSource(job.files, job.config.input, order=order, notify=lambda _: None)
    with closing(source):
        while ends and (batch := source.poll(1.0)) is not None:
            clocks, start = clocks_of(batch, clock), 0
            while ends and start < len(batch):
                stop = int(np.searchsorted(clocks, ends[0]))
                if start < stop:
                    yield batch.slice(start, stop), records + start
                if (start := stop) < len(batch):
                    del ends[0]
                    yield None
            clock, records = clocks[-1] if len(batch) else clock, records + len(batch)
