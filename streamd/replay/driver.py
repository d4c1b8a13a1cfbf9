"""History through the engine, with checkpoints from which it can be taken up again."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import closing

import msgspec

from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.sources.files.source import FileSource, read_in_time_order
from streamd.archive.writer import ArchiveWriter
from streamd.compute.dask_pool import open_pool
from streamd.compute.pool import Pool
from streamd.compute.serialization import StateArrays, unnest
from streamd.engine import Engine
from streamd.findings.records import Findings
from streamd.replay.job import ReplayJob, ReplayOutcome, ReplayProgress, StoppedError
from streamd.replay.last_jump import settle_last_jump
from streamd.replay.outputs import fingerprint_inputs, write_outputs
from streamd.replay.reading import RejectFile, batches_of, require_files
from streamd.replay.recording import Recording
from streamd.replay.takeover import STATE, SUMMARY, clear_outputs
from streamd.state.folder import HISTORY, PREVIOUS, StateFolder
from streamd.state.history import History
from streamd.state.own import save_own, saved_own
from streamd.state.position import SourcePosition, settings_of


def replay(job: ReplayJob, progress: ReplayProgress, *, resume: bool = False) -> ReplayOutcome:
    """Replay the job's files into its folder; with `resume`, from the folder's checkpoint."""
    with (
        closing(StateFolder(job.out / STATE)) as folder,
        open_pool(job.config.recompute.scheduler, job.config.threads, progress.notify) as pool,
    ):
        saved = _resumable(job, folder, progress) if resume else None
        position = SourcePosition.of(saved).position if saved else None

        def consume(source: FileSource) -> ReplayOutcome:
            nonlocal saved
            start, saved = saved, None  # a second call reads from the beginning, to sort
            batches = batches_of(source, progress)
            with closing(ReplayRun(job, folder, start, pool, progress)) as run:
                del start  # its arrays are in the engine now
                run.read(batches, source, progress)
                return run.finish(source.position(), progress)

        return read_in_time_order(
            job.files, job.config.input, progress.notify, consume, position=position
        )


def _resumable(job: ReplayJob, folder: StateFolder, progress: ReplayProgress) -> StateArrays | None:
    require_files(job, "--resume")
    saved = folder.load(progress.notify)
    if saved is None or not (folder.path / HISTORY).exists():
        progress.notify(f"{job.out} holds nothing to resume; starting from the beginning")
        return None
    last = SourcePosition.of(saved)
    if not last.position:
        raise InputError(f"{job.out} holds a split replay, which cannot be resumed")
    changes = last.differences(job.config)
    changes += ["the watchlists have changed"] if last.tags != job.tags else []
    changes += [] if saved_own(folder.path).equals(job.own) else ["our addresses have changed"]
    if changes:
        raise InputError(f"cannot resume: {'; '.join(changes)}. Undo that, or leave out --resume.")
    return saved


class ReplayRun:
    """Its history may be ahead of its checkpoint: a rerun writes the same rows over again."""

    def __init__(
        self,
        job: ReplayJob,
        folder: StateFolder,
        saved: StateArrays | None,
        pool: Pool | None,
        progress: ReplayProgress,
    ) -> None:
        self._job, self._folder = job, folder
        if saved is None:
            clear_outputs(job.out, folder)
            self._start = SourcePosition("replay", b"", settings_of(job.config), tags=job.tags)
            self.engine = Engine(job.config, job.tags, own=job.own, pool=pool)
            save_own(folder.path, job.own)
        else:
            self._start = SourcePosition.of(saved)
            self.engine = Engine.restore(
                unnest("engine", saved), job.config, job.tags, own=job.own, pool=pool
            )
            (job.out / SUMMARY).unlink(missing_ok=True)
        self._archive: ArchiveWriter | None = None
        if job.config.archive.enabled:
            archived = self._start.archive
            self._archive = ArchiveWriter(folder.path, self.engine, archived, progress.notify)
        self._history = History(folder.path / HISTORY)
        if not self.engine.monitor.knows_past_cases:
            self.engine.monitor.adopt(self._history.each_alert())
        self._rejects = RejectFile(job.out, self._start.reject_bytes, self._start.refused)
        self._records = self._start.records
        self._recording = Recording(self._history, job.config.threads)
        self._recording.follow_recomputes(self.engine)

    def close(self) -> None:
        if self._archive:
            self._archive.close()
        self._history.close()

    def read(
        self, batches: Iterator[EventBatch], source: FileSource, progress: ReplayProgress
    ) -> None:
        """Ingest the source's batches, with checkpoints on the way."""
        interval, saved_time = self._job.config.state.checkpoint_interval, time.monotonic()
        for batch in batches:
            findings = self._recording.ingest(self.engine, batch, self._records)
            self._keep(batch, Findings.concat(findings))
            self._records += len(batch)
            if self._archive and (problem := self._archive.retry()):
                raise OSError(f"{problem}; the same command with --resume goes on")
            progress.advance(source.progress(), self._records)
            stop = progress.wants_stop()
            if stop or time.monotonic() - saved_time >= interval:
                self._recording.flush()
                self._recording.wait()
                self._history.database.sync()
                self._save(source.position())
                saved_time = time.monotonic()
            if stop:
                raise StoppedError("stopped; the same command with --resume goes on from here")

    def finish(self, position: bytes, progress: ReplayProgress) -> ReplayOutcome:
        """Close the last tick, save the state and write the outputs."""
        inputs = fingerprint_inputs(self._job)
        if not (self._start.finished and self._records == self._start.records):
            last = settle_last_jump(self._job, self.engine, progress.notify)
            self._recording.flush()
            if self._archive:
                self._archive.pin()  # begins to write its last part, beside the last recompute
            self._keep(EventBatch.empty(), Findings.concat([last, self.engine.finish()]))
            self._recording.sample(self.engine, self._records)
        self._recording.flush()
        self._recording.wait()
        self._history.database.seal()
        if not self._save(position, finished=True):
            self._save(position, finished=True)
        (self._folder.path / PREVIOUS).unlink(missing_ok=True)
        return write_outputs(self._job, self.engine, self._rejects.finish(), inputs)

    def _keep(self, batch: EventBatch, findings: Findings) -> None:
        self._recording.add(findings)
        self._rejects.take(batch, findings)

    def _save(self, position: bytes, *, finished: bool = False) -> bool:
        """Write a checkpoint. False if the archive's files have changed since, as they then may."""
        self._rejects.sync()
        reached = msgspec.structs.replace(
            self._start,
            position=position,
            archive=self._archive.pin()() if self._archive else b"",
            finished=finished,
            records=self._records,
            reject_bytes=self._rejects.length,
            refused=tuple(self._rejects.refused),
        )
        self._folder.save(reached.beside(self.engine.freeze()()))
        archive, clock = self._archive, self.engine.graph.clock
        return not archive or archive.commit(reached.archive, clock) == reached.archive
