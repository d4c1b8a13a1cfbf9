"""Refused records, kept as JSON lines."""

from collections.abc import Sequence
from pathlib import Path

import msgspec

from connectors.events import Reject

REJECTS = "rejects.jsonl"
_ROTATION_BYTES = 16 << 20


def reject_lines(rejects: Sequence[Reject]) -> bytes:
    """One JSON line for each."""
    return msgspec.json.Encoder().encode_lines(rejects)


def keep_rejects(folder: Path, rejects: Sequence[Reject]) -> None:
    """Append to the daemon's file. When it is full it takes the place of `rejects.jsonl.1`."""
    path = folder / REJECTS
    with path.open("ab") as file:
        file.write(reject_lines(rejects))
        is_full = file.tell() > _ROTATION_BYTES
    if is_full:
        path.replace(folder / f"{REJECTS}.1")
