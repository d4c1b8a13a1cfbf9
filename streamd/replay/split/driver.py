"""Survey, run the spans here or on a cluster, and write one set of outputs."""

from __future__ import annotations

import math
import multiprocessing
import os
import shutil
import signal
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from msgspec import structs

from connectors.archive.layout import FOLDER, MANIFEST
from connectors.archive.reading import Archive
from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.sources.files.archived import announce, archive_among
from connectors.sources.files.source import FileSource, Order, read_in_time_order
from streamd.archive.writer import ArchiveWriter
from streamd.compute.dask_pool import open_pool
from streamd.compute.kernels import thread_count
from streamd.compute.workers import Workers
from streamd.engine import Engine
from streamd.findings.records import Findings, Summary
from streamd.graph.window import Counters
from streamd.replay.job import ReplayJob, ReplayOutcome, ReplayProgress
from streamd.replay.last_jump import settle_last_jump
from streamd.replay.outputs import fingerprint_inputs, write_outputs
from streamd.replay.reading import RejectFile, batches_of, require_files
from streamd.replay.split.span import LEAD_INS, Plan, SpanResult, hand_on, run_span
from streamd.replay.split.stitch import Stitched
from streamd.replay.split.survey import Span, Survey, spans_of
from streamd.replay.takeover import STATE, clear_outputs, write_json
from streamd.state.folder import HISTORY, StateFolder
from streamd.state.history import History
from streamd.state.own import save_own
from streamd.state.position import SourcePosition, settings_of

# Runs `work(shared, number, number + 1)` for so many numbers, side by side, and gives the results.
_Map = Callable[[Callable[..., Any], Any, int], list[Any]]

_SUMMED = (*Counters._fields, "rejected", "tours", "tours_accepted")
_DIFFERS = (
    "The log was split into spans. Flows and watched money were followed through all of it. Tours, "
    "round trips and recomputes began anew a window before each span, so the groups and alerts "
    "that rest on those can differ from a single replay's."
)


def replay_in_spans(job: ReplayJob, progress: ReplayProgress, count: int) -> ReplayOutcome:
    """Replay in up to `count` spans of time, side by side, and join their findings."""
    if job.config.window == math.inf:
        raise InputError(
            "--spans warms each span up with one window, so it needs a finite --window"
        )
    require_files(job, "--spans")
    readings, archived = 0, b""
    with closing(StateFolder(job.out / STATE)) as folder:

        def consume(source: FileSource) -> Survey:
            nonlocal readings, archived
            batches, readings = batches_of(source, progress), readings + 1
            clear_outputs(job.out, folder)
            survey = Survey(RejectFile(job.out))
            if job.config.archive.enabled:
                archived = _survey_and_archive(job, survey, batches, progress)
            else:
                survey.read(batches, progress)
            return survey

        archive, reading = archive_among(job.files), job.config.input
        if archive and not (reading.since or reading.until):
            announce(archive, reading, progress.notify)
            clear_outputs(job.out, folder)
            survey, spans = Survey(RejectFile(job.out)), spans_of(archive, count, job.config)
            if job.config.archive.enabled:
                archived = _share_archive(job, archive, progress)
        else:
            survey = read_in_time_order(job.files, reading, progress.notify, consume)
            spans = survey.spans(count, job.config)
        order: Order = "time" if readings > 1 else "assume_sorted"
        source = Archive(archive.folder.absolute(), archive.manifest) if archive else order
        results = _run(job, spans, source, progress)
        inputs = fingerprint_inputs(job)
        for warning in results[-1].warnings:
            progress.notify(warning)
        with closing(History(folder.path / HISTORY)) as history:
            stitched = _record(history, results)
            history.database.seal()
        engine = Engine.restore(results[-1].engine or {}, job.config, job.tags, own=job.own)
        results[-1].engine = None
        engine.monitor.adopt(stitched.alerts, stitched.cases)
        engine._set_totals(_totals(survey, results))
        settings = settings_of(job.config)
        position = SourcePosition(
            "replay", b"", settings, archive=archived, finished=True, tags=job.tags
        )
        save_own(folder.path, job.own)
        folder.save(position.beside(engine.freeze()()))
        survey.rejects.refused += [reject for result in results for reject in result.refused]
        survey.rejects.sync()
        outcome = write_outputs(job, engine, survey.rejects.finish(), inputs)
        return replace(outcome, notes=(*outcome.notes, _DIFFERS) if results[1:] else outcome.notes)


def _survey_and_archive(
    job: ReplayJob, survey: Survey, batches: Iterable[EventBatch], progress: ReplayProgress
) -> bytes:
    """The survey alone reads the whole log in order, so it writes the archive: its progress."""
    engine = Engine(job.config, analysis=False)

    def ingested() -> Iterator[EventBatch]:
        for batch in batches:
            engine.ingest(batch)
            if problem := archive.retry():
                raise OSError(problem)
            yield batch

    with closing(ArchiveWriter(job.out / STATE, engine, b"", progress.notify)) as archive:
        survey.read(ingested(), progress)
        settle_last_jump(job, engine, lambda _: None)  # the last span tells of it
        return archive.commit(archive.pin()(), engine.graph.clock)


def _share_archive(job: ReplayJob, archive: Archive, progress: ReplayProgress) -> bytes:
    """Give the output the input's archive, without reading it. Returns its progress."""
    state, manifest = job.out / STATE, archive.manifest
    for path in archive.folder.glob("*/[!.]*"):
        copy = state / FOLDER / path.relative_to(archive.folder)
        copy.parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(path, copy)  # a file is only ever replaced, so two archives can share one
        except FileNotFoundError:
            continue  # a running daemon has dropped it; a span that needs it will say so
        except OSError:
            shutil.copyfile(path, copy)
    write_json(state / FOLDER / MANIFEST, manifest)
    engine = Engine(job.config, analysis=False)
    with closing(ArchiveWriter(state, engine, b"", progress.notify)) as writer:
        writer.commit(writer.pin()(), manifest.last_time)
        return writer.pin()()


def _run(
    job: ReplayJob, spans: list[Span], source: Archive | Order, progress: ReplayProgress
) -> list[SpanResult]:
    files = [str(Path(file).absolute()) for file in job.files]
    job, lead_ins = replace(job, files=files, out=job.out.absolute()), job.out / STATE / LEAD_INS
    try:
        with _workers(job, len(spans), progress) as (run, threads):
            job = replace(job, config=structs.replace(job.config, threads=threads))
            plan = Plan(job, spans, source)
            if isinstance(source, Archive):
                lead_ins.mkdir(exist_ok=True)
                for number in range(len(spans) - 1):
                    run(hand_on, (plan, number), 1)
            return run(run_span, plan, len(spans))
    finally:
        shutil.rmtree(lead_ins, ignore_errors=True)


@contextmanager
def _workers(job: ReplayJob, spans: int, progress: ReplayProgress) -> Iterator[tuple[_Map, int]]:
    """A cluster or this machine's processes, and the `threads` setting for each task."""
    with open_pool(job.config.recompute.scheduler, job.config.threads, progress.notify) as pool:
        if pool is not None:
            worker = Workers().worker("spans")

            def on_cluster(work: Callable[..., Any], shared: Any, count: int) -> list[Any]:
                remote = worker.submit(lambda: pool.map(work, shared, count, 1))
                return _results([remote], progress)[0]

            yield on_cluster, job.config.threads
            return
    cores = thread_count(job.config.threads)
    processes = min(cores, spans)
    # Processes, as most of a small tick's time is Python's. They leave Ctrl-C to this one.
    context, ignore = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
    with ProcessPoolExecutor(processes, context, signal.signal, ignore) as executor:

        def here(work: Callable[..., Any], shared: Any, count: int) -> list[Any]:
            tasks = [executor.submit(work, shared, at, at + 1) for at in range(count)]
            return _results(tasks, progress)

        try:
            yield here, cores // processes
        except BrokenExecutor as error:
            raise OSError(
                "a span's process was killed, perhaps for memory: each holds a window, "
                "and --threads says how many run at once"
            ) from error
        except BaseException:
            for child in multiprocessing.active_children():
                child.terminate()
            raise


def _results(futures: Sequence[Future[Any]], progress: ReplayProgress) -> list[Any]:
    while True:
        done, waiting = wait(futures, 0.2)
        for future in done:
            future.result()  # a failure need not wait for the other spans
        if not waiting:
            return [future.result() for future in futures]
        progress.stop_if_asked(before="every span had ended")
        progress.advance(len(done) / len(futures), 0)


def _record(history: History, results: Sequence[SpanResult]) -> Findings:
    stitched, events = Stitched(), 0
    for result in results:
        join, cases = result.span.start, result.cases.values()
        stitched.add(result.communities, result.alerts, result.evidence, join, cases)
        history.record_centrality(result.trends.centrality)
        events -= result.before.events
        for records, sample in result.trends.samples.items():
            history.record_sample(structs.replace(sample, events=events + sample.events), records)
        events += result.after.events
    history.record(findings := stitched.findings())
    return findings


def _totals(survey: Survey, results: Sequence[SpanResult]) -> Summary:
    """What a warm-up counted, the span before it has counted already."""
    totals: dict[str, Any] = {
        name: sum(getattr(it.after, name) - getattr(it.before, name) for it in results)
        for name in _SUMMED
    }
    totals["rejected"] += survey.rejected
    totals |= {"unresolved_inputs": survey.unresolved, "first_time": results[0].after.first_time}
    return structs.replace(results[-1].after, **totals)
