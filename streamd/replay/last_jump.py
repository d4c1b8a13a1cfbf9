"""The last few records of a log, where they lie more than a window after all the others.

Sorting takes a record with a mistyped year to the end, where nothing can contradict it. Its place
in its file still can.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, suppress

import numpy as np

from connectors.errors import InputError
from connectors.formats.settings import InputSettings
from connectors.sources.files.archived import archive_among
from connectors.sources.files.decoding import list_files
from connectors.sources.files.source import FileSource
from connectors.stamps import date_of, excerpt_of
from connectors.wording import counted
from streamd.compute.kernels import Array
from streamd.engine import Engine
from streamd.findings.records import Findings
from streamd.replay.job import ReplayJob


def settle_last_jump(job: ReplayJob, engine: Engine, notify: Callable[[str], None]) -> Findings:
    """Reject those records if they are out of place, or else apply them and say what that cost."""
    held, graph = engine.time_guard.held, engine.graph
    if not len(held):
        return Findings()
    if (held.height < 0).all() and _count_misplaced(job, float(held.time[0])) == len(held):
        return engine.settle_stamps(reject=True)
    clock, before = graph.clock, graph.transfers
    findings = engine.settle_stamps()
    if graph.clock > clock and before:
        notify(
            f"the record {excerpt_of(held, 0)} comes more than a window after {date_of(clock)}, "
            f"the time of the one before, and expired all {counted(before, 'transfer')}; "
            "if its date is wrong, correct it"
        )
    return findings


def _count_misplaced(job: ReplayJob, jump: float) -> int:
    """The records from `jump` on that lie inside a file which is in order without them."""
    count = 0
    if archive_among(job.files):
        return 0  # it is in order of arrival, and holds only records that were accepted
    for file in list_files(job.files):
        if file.size is None:
            return 0  # a pipe cannot be read again
        rises = falls = False
        last, inside, pending = np.empty(0), 0, 0
        for times in _times(job.config.input, file.path):
            usual = np.flatnonzero(times < jump)
            if len(usual):
                start = 0 if len(last) else usual[0]
                inside += pending + int((times[start : usual[-1]] >= jump).sum())
                steps = np.diff(np.append(last, times[usual]))
                rises, falls = rises or bool((steps > 0).any()), falls or bool((steps < 0).any())
                last, pending = times[usual[-1:]], int((times[usual[-1] :] >= jump).sum())
            elif len(last):
                pending += int((times >= jump).sum())
            if rises and falls:
                break
        count += 0 if rises and falls else inside
    return count


def _times(settings: InputSettings, path: str) -> Iterator[Array]:
    with (
        suppress(InputError),  # a folder may hold files that are no logs
        closing(FileSource([path], settings, order="file", notify=lambda _: None)) as source,
    ):
        yield from (batch.time for batch in source)
