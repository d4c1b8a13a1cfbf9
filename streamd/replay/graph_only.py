"""`--no-analysis`: the graph and its summary, with nothing else loaded."""

from __future__ import annotations

from contextlib import closing, nullcontext

from connectors.events import EventBatch
from connectors.sources.files.source import FileSource, read_in_time_order
from streamd.engine import Engine
from streamd.replay.job import ReplayJob, ReplayOutcome, ReplayProgress
from streamd.replay.last_jump import settle_last_jump
from streamd.replay.reading import RejectFile, batches_of
from streamd.replay.takeover import STATE, SUMMARY, clear_outputs, write_json
from streamd.state.folder import StateFolder


def replay_graph(job: ReplayJob, progress: ReplayProgress) -> ReplayOutcome:
    """Build the graph from the job's files, and write summary.json."""

    def consume(source: FileSource) -> ReplayOutcome:
        batches, old = batches_of(source, progress), job.out / STATE
        with closing(StateFolder(old)) if old.is_dir() else nullcontext() as state:
            clear_outputs(job.out, state, analysis=False)
        engine, rejects, records = Engine(job.config, analysis=False), RejectFile(job.out), 0
        for batch in batches:
            progress.stop_if_asked(before="the end of the input")
            rejects.take(batch, engine.ingest(batch))
            records += len(batch)
            progress.advance(source.progress(), records)
        rejects.take(EventBatch.empty(), settle_last_jump(job, engine, progress.notify))
        rejects.take(EventBatch.empty(), engine.finish())
        outcome = ReplayOutcome(engine.summary(), rejects.finish(), totals=totals_of(engine))
        write_json(job.out / SUMMARY, outcome.summary)
        return outcome

    return read_in_time_order(job.files, job.config.input, progress.notify, consume)


def totals_of(engine: Engine) -> list[tuple[float, str]]:
    """The amount in the window, with its unit, for each asset; the main one first."""
    graph = engine.graph
    totals = graph.totals_by_asset()
    return [
        (total, graph.unit_of(f"any@{asset}") if asset else graph.unit)
        for asset, total in totals.items()
        if total or len(totals) == 1
    ]
