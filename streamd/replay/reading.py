"""The start of a replay's input."""

from pathlib import Path

from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.sources.files.source import FileSource
from streamd.replay.job import ReplayJob, ReplayProgress, StoppedError

POLL_SECONDS = 0.2
_PATIENT_REJECTS = 100_000


def require_files(job: ReplayJob, flag: str) -> None:
    """Raise `InputError` if the input is a pipe, which `flag` cannot work with."""
    for file in job.files:
        if file == "-" or Path(file).is_fifo():
            raise InputError(f"{flag} reads its input again, which a pipe cannot give; use a file")


def first_batch(source: FileSource, progress: ReplayProgress) -> EventBatch:
    """Wait for a record or the end, so that unreadable input fails before old results are gone."""
    batch = EventBatch.empty()
    while not len(batch) and len(batch.rejects) < _PATIENT_REJECTS:
        if progress.wants_stop():
            raise StoppedError("stopped before the first record")
        if (more := source.poll(POLL_SECONDS)) is None:
            break
        batch = EventBatch.concat([batch, more]) if batch.rejects or batch.unresolved else more
        progress.advance(source.progress(), 0)
    progress.show_first_batch(batch)
    return batch
