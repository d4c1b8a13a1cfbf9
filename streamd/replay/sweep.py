"""A backtest: one log through an engine for each value of a setting, and each one's score."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from msgspec import structs

from connectors.sources.files.source import FileSource, read_in_time_order
from streamd.alerts.backtest import RuleResult, Trial, backtest, shortcomings
from streamd.alerts.rules.rule import Rule
from streamd.alerts.rules.table import RULES
from streamd.compute.dask_pool import DaskPool, open_pool
from streamd.config import Config
from streamd.engine import Engine
from streamd.findings.records import Alert, Findings
from streamd.replay.job import ReplayJob, ReplayProgress
from streamd.replay.last_jump import settle_last_jump
from streamd.replay.reading import batches_of, require_files


@dataclass(frozen=True)
class Sweep:
    jobs: Mapping[str, ReplayJob]  # by value, as it was typed
    rule: str  # whose alerts are scored, or "all"
    others_are_benign: bool | None = None  # see `backtest`


def run_sweep(sweep: Sweep, progress: ReplayProgress) -> list[Trial]:
    """A trial for each value, in order. Values that read the log alike share one reading."""
    values, first = list(sweep.jobs), next(iter(sweep.jobs.values()))
    config = first.config
    with open_pool(config.recompute.scheduler, 1, progress.notify) as pool:
        if isinstance(pool, DaskPool):
            require_files(first, "--scheduler")
            files = [str(Path(file).absolute()) for file in first.files]
            jobs = {value: replace(job, files=files) for value, job in sweep.jobs.items()}
            pool.on_progress = lambda share: progress.advance(share, 0)
            return pool.map(run_value, replace(sweep, jobs=jobs), len(values), 1)
    if all(job.config.input == config.input for job in sweep.jobs.values()):
        return _read_once(sweep, values, progress)
    require_files(first, "a sweep of [input]")

    def advance(done: int, share: float, records: int) -> None:
        progress.advance((done + share) / len(values), records)

    return [
        _read_once(sweep, [value], replace(progress, advance=partial(advance, done)))[0]
        for done, value in enumerate(values)
    ]


def run_value(sweep: Sweep, number: int, _: int) -> Trial:
    """The trial of one value. The signature is that of a task for `Pool.map`."""
    return _read_once(sweep, [list(sweep.jobs)[number]], ReplayProgress())[0]


@dataclass
class _Run:
    engine: Engine
    rule: str
    alerts: dict[str, Alert] = field(default_factory=dict)  # in their last state

    def take(self, findings: Findings) -> None:
        for alert in (*findings.alerts, *findings.updates):
            if self.rule in (alert.name, "all"):
                self.alerts[alert.id] = structs.replace(alert, evidence=())


def _read_once(sweep: Sweep, values: Sequence[str], progress: ReplayProgress) -> list[Trial]:
    jobs = [sweep.jobs[value] for value in values]

    def consume(source: FileSource) -> list[_Run]:
        runs, records = [_Run(_engine_for(job, sweep.rule), sweep.rule) for job in jobs], 0
        for batch in batches_of(source, progress):
            for run in runs:
                run.take(run.engine.ingest(batch))
                progress.stop_if_asked(before="the end of the log")
            progress.advance(source.progress(), records := records + len(batch))
        return runs

    runs = read_in_time_order(jobs[0].files, jobs[0].config.input, progress.notify, consume)
    trials = []
    for value, job, run in zip(values, jobs, runs, strict=True):
        notes: list[str] = []
        run.take(settle_last_jump(job, run.engine, notes.append))
        run.take(run.engine.finish())
        summary = run.engine.summary()
        notes += [f"records that were refused: {summary.rejected:,}"] * bool(summary.rejected)
        notes += shortcomings(run.engine.monitor.custom_counts())
        trials.append(Trial(value, _score(sweep, job, run), summary.events, tuple(notes)))
    return trials


def _score(sweep: Sweep, job: ReplayJob, run: _Run) -> RuleResult:
    summary = run.engine.summary()
    results = backtest(
        run.alerts.values(),
        (summary.watermark or 0.0) - (summary.first_time or 0.0),
        job.labels,
        rules=job.config.alerting.rules,
        address_of=run.engine.graph.address_of,
        others_are_benign=sweep.others_are_benign,
    )
    return next(result for result in results if result.rule == sweep.rule)


def _engine_for(job: ReplayJob, rule: str) -> Engine:
    return Engine(_without_needless_work(job.config, rule), job.tags, own=job.own)


def _without_needless_work(config: Config, rule: str) -> Config:
    """Few rules read a recompute, and a custom rule reads nothing that others have found."""
    readers = [it.name for it in RULES if it.on_analysis is not Rule.on_analysis]
    if rule in (*readers, "all"):
        return config
    recompute = structs.replace(config.recompute, periodic=False, centralities=(), clusterings=())
    config = structs.replace(config, recompute=recompute)
    if rule not in config.rules.custom:
        return config
    rules = structs.replace(_disabled(config.rules), custom={rule: config.rules.custom[rule]})
    return structs.replace(
        config,
        rules=rules,
        detectors=_disabled(config.detectors),
        cycles=structs.replace(config.cycles, enabled=False),
        walker=structs.replace(config.walker, tours_per_node=0, scout_share=0.0, sweep_share=0.0),
    )


def _disabled(tables: Any) -> Any:
    own = {name: it for name, it in structs.asdict(tables).items() if hasattr(it, "enabled")}
    return structs.replace(
        tables, **{n: structs.replace(it, enabled=False) for n, it in own.items()}
    )
