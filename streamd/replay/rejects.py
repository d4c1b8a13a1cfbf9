"""A replay's rejects.jsonl."""

from __future__ import annotations

import os
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import msgspec

from connectors.events import EventBatch, Reject
from streamd.findings.records import Findings
from streamd.state.rejects import REJECTS, reject_lines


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
            return file.write(reject_lines(rejects))
