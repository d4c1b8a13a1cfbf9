"""Archiving all that a graph is given, on a thread beside ingestion.

A driver calls `pin` as it takes a checkpoint, saves the `Progress` in it, and then calls `commit`.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace

from connectors.archive.layout import FOLDER, DamagedFileError, Gap, Manifest, read_manifest
from connectors.archive.rows import numbers
from connectors.errors import InputError
from connectors.wording import counted
from streamd.archive.intake import Intake, applied
from streamd.archive.progress import Progress
from streamd.archive.store import Store
from streamd.archive.view import View
from streamd.engine import Engine
from streamd.graph.journal import Entry, Fate
from streamd.graph.unloading import records_in
from streamd.graph.window import Graph

T = TypeVar("T")

_JOB_ROWS, _JOB_ENTRIES = 1 << 16, 1000  # so many make a job for the writer's thread
_WAITING_JOBS = 8  # with more, ingestion waits


class ArchiveWriter:
    """It follows the engine's graph from its creation to `close`. Any thread may call `view`."""

    def __init__(
        self,
        state: Path,
        engine: Engine,
        saved: bytes,
        notify: Callable[[str], None],
    ) -> None:
        """Bring the archive in a state folder to the `saved` progress, which may be empty.

        Without progress, an archive that is there is kept, and the window's records are added.
        """
        self.problem = ""  # why it cannot write; ingestion must then wait, and call `retry`
        self.folder, self._settings = state / FOLDER, engine.config.archive
        graph = engine.graph
        progress, is_new = _starting_point(self.folder, saved, notify)
        self._store = store = Store(self.folder, progress.manifest, notify)
        self._intake = Intake(store, progress.horizon, progress.reread, progress.has_unconfirmed)
        store.edits = dict(progress.edits)
        store.go_back(progress.manifest.next_row)
        if is_new:
            self._take_window(graph, engine.first_time, notify)
        self._first_time = store.view().manifest.first_time  # of all that it was given
        self._entries: deque[Entry] = deque()
        self._entry_rows = 0
        self._failure: Exception | None = None
        self._jobs: deque[Future[None]] = deque()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="archive")
        self._taken = self._given = 0  # entries, so far
        self._latest: tuple[int, View] | None = None  # a view that holds after so many entries
        self._graph, graph.journal = graph, self._take

    @property
    def manifest(self) -> Manifest:
        """What its files hold."""
        return self._store.manifest

    @property
    def first_time(self) -> float | None:
        """The earliest time in it, be that in a file or not."""
        return self.manifest.first_time if self.manifest.dropped else self._first_time

    @property
    def horizon(self) -> float:
        """See `Progress`."""
        return self._intake.horizon

    @property
    def damage(self) -> list[str]:
        """A clause for each file that has been found damaged."""
        return list(self._store.damage)

    def size(self) -> int:
        """The bytes in its files."""
        return self._store.size()

    def view(self) -> View:
        """All that the graph has been given so far. It waits for the writer, never the reverse."""

        def take() -> tuple[int, View]:
            self._latest = taken = self._taken, self._store.view()
            return taken

        if (latest := self._latest) is None or latest[0] != self._given:
            latest = self._submit(take).result()
        return latest[1].copy()

    def note_damage(self, view: View) -> None:
        """Take note of the damage that a reader has found."""
        if view.damage.keys() - self._store.damage.keys():
            self._thread.submit(self._store.note_damage, list(view.damage))
            self._latest = None  # so that the next view comes after the note

    def pin(self) -> Callable[[], bytes]:
        """Call it between two batches. The function gives the progress there, once that is durable.

        That function may raise `OSError`, after which nothing is lost.
        """
        horizon = self._graph.horizon

        def sync() -> bytes:
            store, intake = self._store, self._intake
            store.sync()
            rest = max(intake.horizon, horizon), intake.reread, intake.has_unconfirmed
            return msgspec.msgpack.encode(Progress(store.manifest, store.edits, *rest))

        return self._submit(sync).result

    def commit(self, progress: bytes, now: float | None) -> bytes:
        """A checkpoint holds this progress: finish the files.

        Given the event time `now`, also drop what lies beyond the limits. Returns the progress
        after both, which holds only if the graph has been given nothing since.
        """

        def commit() -> bytes:
            store, saved, self._latest = self._store, Progress.of(progress), None
            store.commit(saved.edits)
            if now is not None:
                store.limit(self._settings, now)
            return msgspec.msgpack.encode(
                replace(saved, manifest=store.manifest, edits=store.edits)
            )

        return self._thread.submit(commit).result()

    def forget_after(self, time: float) -> None:
        """Go back from a false clock, as the graph does. The source may then begin anew."""

        def forget() -> None:
            store, view = self._store, self._store.view()
            later = (part for part in view.manifest.parts if part.last_time > time)
            for group, rows in view.read(view.groups_of(later)):
                gone = [numbers(it, "row")[numbers(it, "seconds") > time] for it in rows.values()]
                store.edit({group: dict.fromkeys(np.concatenate(gone).tolist())})
            store.note_damage(view.damage)
            self._intake.horizon, self._intake.reread = time, store.manifest.next_row

        self._submit(forget).result()

    def retry(self) -> str:
        """Try again to write, if there is a `problem`. Returns the one that remains."""
        if self.problem:
            self._thread.submit(self._write).result()
        return self.problem

    def close(self) -> None:
        """Stop, without saving."""
        self._graph.journal = None
        self._thread.shutdown(cancel_futures=True)

    def _take(self, entry: Entry) -> None:
        self._entries.append(entry)
        self._given += 1
        earliest = float(entry.batch.time.min(where=entry.fates != Fate.IGNORED, initial=math.inf))
        if earliest < (math.inf if self._first_time is None else self._first_time):
            self._first_time = earliest
        self._entry_rows += len(entry.batch) + len(entry.batch.weight)
        if self._entry_rows >= 2 * _JOB_ROWS or self._given % _JOB_ENTRIES == 0:
            self._entry_rows = 0
            self._jobs.append(self._thread.submit(self._work, self._given))
            while self._jobs and (self._jobs[0].done() or len(self._jobs) > _WAITING_JOBS):
                self._jobs.popleft().result()

    def _submit(self, job: Callable[[], T]) -> Future[T]:
        """Run a job on the store as it is after the entries so far, and no later ones."""

        def run(given: int) -> T:
            self._take_entries(given, correct=True)
            return job()

        return self._thread.submit(run, self._given)

    def _take_entries(self, given: int, *, correct: bool) -> None:
        self._latest = None
        if self._failure:
            raise self._failure
        try:
            entries = [self._entries.popleft() for _ in range(given - self._taken)]
            self._taken += len(entries)
            self._intake.take(entries)
            if correct or self._store.has_full_parts:  # cheapest while the rows are in memory
                self._intake.correct()
        except Exception as error:
            self._failure = error  # entries may be lost, so no checkpoint may follow
            raise

    def _work(self, given: int) -> None:
        self._take_entries(given, correct=False)
        self._write()

    def _write(self) -> None:
        try:
            self._store.write_full_parts()
        except OSError as error:
            self.problem = f"The archive cannot be written: {error}"
        else:
            self.problem = ""

    def _take_window(
        self, graph: Graph, began: float | None, notify: Callable[[str], None]
    ) -> None:
        store, last = self._store, self._store.manifest.last_time
        if graph.live_rows:
            count = counted(graph.transfers, "transfer")
            notify(
                f"the archive {'begins' if last is None else 'goes on'} with the window's {count}"
            )
        has_expired = began is not None and began <= graph.horizon
        if has_expired and (last is None or last < graph.horizon):
            gaps = (*store.manifest.gaps, Gap(last, graph.horizon))
            store.manifest = replace(store.manifest, gaps=gaps)
        for batch in records_in(graph):
            self._intake.take([applied(batch)])
            store.write_full_parts()


def _starting_point(
    folder: Path, saved: bytes, notify: Callable[[str], None]
) -> tuple[Progress, bool]:
    """The progress to go on from, and whether it is not the checkpoint's."""
    try:
        on_disk = read_manifest(folder)
    except DamagedFileError as error:
        on_disk, has_rows = None, any(folder.glob("*/*.parquet"))
        if has_rows and not saved:
            raise InputError(f"{error}; restore it, or move {folder} away") from error
        if saved:
            cure = "the checkpoint's copy takes its place" if has_rows else "it begins anew"
            notify(f"{error}; {cure}")
        saved = saved if has_rows else b""
    if not saved:
        manifest = on_disk or Manifest()
        horizon = -math.inf if manifest.last_time is None else manifest.last_time
        return Progress(manifest, {}, horizon, manifest.next_row, bool(manifest.parts)), True
    progress = Progress.of(saved)
    if on_disk and on_disk.next_row >= progress.manifest.next_row:  # it knows of later drops
        manifest = replace(progress.manifest, parts=on_disk.parts, dropped=on_disk.dropped)
        return replace(progress, manifest=manifest), False
    return progress, False
