"""A replay's input: its batches, and the rejects.jsonl of the records that were refused."""

import os
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import msgspec

from connectors.errors import InputError
from connectors.events import EventBatch, Reject
from connectors.sources.files.source import FileSource
from streamd.findings.records import Findings
from streamd.replay.job import ReplayJob, ReplayProgress
from streamd.state.folder import REJECTS

_PATIENT_REJECTS = 100_000


def require_files(job: ReplayJob, flag: str) -> None:
    """Raise `InputError` if the input is a pipe, which `flag` cannot work with."""
    for file in job.files:
        if file == "-" or Path(file).is_fifo():
            raise InputError(f"{flag} reads its input again, which a pipe cannot give; use a file")


def batches_of(source: FileSource, progress: ReplayProgress) -> Iterator[EventBatch]:
    """All the source's batches. The call itself waits for a record or the end, so that unreadable
    input fails before old results are gone.
    """
    batch = EventBatch.empty()
    while not len(batch) and len(batch.rejects) < _PATIENT_REJECTS:
        progress.stop_if_asked(before="the first record")
        if (more := next(iter(source), None)) is None:
            break
        batch = EventBatch.concat([batch, more]) if batch.rejects or batch.unresolved else more
        progress.advance(source.progress(), 0)
    progress.show_first_batch(batch)
    return chain([batch], source)


class RejectFile:
    """The reader's rejects in order, then the engine's: mixed, their order would vary by batch."""

    def __init__(self, out: Path, length: int = 0, refused: Sequence[Reject] = ()) -> None:
        self.length, self.refused = length, list(refused)
        self._path = out / REJECTS
        if self._path.exists():
            self.length = min(length, self._path.stat().st_size)
            os.truncate(self._path, self.length)

    def take(self, batch: EventBatch, findings: Findings) -> None:
        if batch.rejects:
            self.length += self._append(batch.rejects)
        self.refused += findings.rejects[len(batch.rejects) :]

    def sync(self) -> None:
        with self._path.open("ab") as file:
            os.fsync(file.fileno())

    def finish(self) -> list[Reject]:
        """Complete the file, and return its first few."""
        if self.refused:
            self._append(self.refused)
        if not self._path.exists():
            return []
        with self._path.open("rb") as file:
            return [msgspec.json.decode(line, type=Reject) for line in islice(file, 3)]

    def _append(self, rejects: Sequence[Reject]) -> int:
        with self._path.open("ab") as file:
            return file.write(msgspec.json.Encoder().encode_lines(rejects))
