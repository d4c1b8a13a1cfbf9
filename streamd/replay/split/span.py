"""One span through an engine of its own, in whichever process is given it."""

from __future__ import annotations

import math
import uuid
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from msgspec import structs

from connectors.archive.reading import Archive
from connectors.events import Reject
from connectors.sources.files.source import Order
from streamd.compute.serialization import StateArrays, materialize, nest, pack, unnest, unpack
from streamd.config import Config
from streamd.engine import Engine
from streamd.findings.records import Alert, Case, Community, Evidence, Findings, Summary
from streamd.replay.job import ReplayJob
from streamd.replay.last_jump import settle_last_jump
from streamd.replay.recording import Trends
from streamd.replay.split.stretches import Stretches
from streamd.replay.split.survey import Span
from streamd.replay.takeover import STATE
from streamd.state.checkpoint import read_checkpoint, write_checkpoint

LEAD_INS = "lead-ins"  # in the state folder, while a split replay of an archive runs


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


@dataclass(frozen=True)
class Plan:
    """What every task of a split replay is told."""

    job: ReplayJob
    spans: list[Span]
    source: Archive | Order  # the input if it is an archive, and else how to read the log

    def warm_up(self, number: int) -> float:
        """When a span's warm-up begins, and so its lead-in ends."""
        return self.spans[number].start - self.job.config.window

    def lead_in_file(self, number: int) -> Path:
        return self.job.out / STATE / LEAD_INS / str(number)


def hand_on(shared: tuple[Plan, int], *_: int) -> None:
    """Carry the lead-in across one span's days of an archive, and save it for the next span."""
    plan, number = shared
    engine, past, stretches = _lead_in(plan, number, plan.warm_up(number + 1))
    with closing(stretches):
        for batch in stretches.until(plan.warm_up(number + 1)):
            past.take(engine.ingest(batch))
    arrays = {"lead_in": pack((stretches.records, past.of)), **nest("engine", engine.freeze()())}
    path = plan.lead_in_file(number + 1)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")  # a cluster may run a task twice at once
    write_checkpoint(partial, arrays.items())
    partial.replace(path)


def _lead_in(plan: Plan, number: int, end: float) -> tuple[Engine, _OpenEvidence, Stretches]:
    """As much of a span's lead-in as has been done, and the input from there to `end`."""
    job, config, past = plan.job, _lead_in_config(plan.job.config), _OpenEvidence()
    if isinstance(plan.source, Archive) and number:
        saved = read_checkpoint(plan.lead_in_file(number))
        records, past.of = unpack(saved["lead_in"], tuple[int, dict[str, list[Evidence]]])
        engine = Engine.restore(unnest("engine", saved), config, job.tags, own=job.own)
    else:
        records, engine = 0, Engine(config, job.tags, own=job.own)
    if not isinstance(plan.source, Archive):
        return engine, past, Stretches.of_log(job, plan.source)
    return engine, past, Stretches.of_archive(job, plan.source, plan.warm_up(number), end, records)


def run_span(plan: Plan, number: int, _: int) -> SpanResult:
    """Replay one span of the plan. The signature is that of a task for `Pool.map`.

    Flows and watched money have no time limit, so they are followed from the input's beginning:
    that is the lead-in. Each span does its own on a log; on an archive `hand_on` has done it. Tours
    and round trips see no further than a window, and start with the warm-up.
    """
    job, span = plan.job, plan.spans[number]
    engine, past, stretches = _lead_in(plan, number, span.end)
    with closing(stretches):
        for batch in stretches.until(plan.warm_up(number)):
            past.take(engine.ingest(batch))
        state = materialize(engine.freeze()())
        del engine  # so that no more than two copies of the window are held
        engine = Engine.restore(state, job.config, job.tags, own=job.own)
        del state
        for batch in stretches.until(span.start):
            past.take(engine.ingest(batch))
        past.take(engine.close_tick())
        result = _begin(engine, span, past)
        for batch in stretches.until(span.end):
            for findings in result.trends.ingest(engine, batch, stretches.records - len(batch)):
                result.take(findings)
    if span.end == math.inf:
        result.take(settle_last_jump(job, engine, result.warnings.append))
        result.take(engine.finish())
        result.trends.sample(engine, stretches.records)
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
