"""Taking over an output folder, in which only what a replay wrote may be replaced."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from connectors.archive.layout import FOLDER, find_archive
from connectors.errors import InputError
from streamd.findings.records import Summary
from streamd.state.checkpoint import MAGIC, DamagedError, read_checkpoint
from streamd.state.folder import CHECKPOINT, HISTORY, PREVIOUS, REJECTS, StateFolder
from streamd.state.position import POSITION_ARRAY, SourcePosition

STATE = "state"
SUMMARY = "summary.json"
OUTPUTS = (
    SUMMARY,
    "communities.jsonl",
    "alerts.jsonl",
    "cases.jsonl",
    "centrality.csv",
    "clusters.csv",
    "backtest.json",
    "report.html",
    REJECTS,
)

_WRITTEN = "outputs.json"  # in the state folder: the size and CRC-32 of each output, by name
_REJECT_START = b'{"position":"'
_ALWAYS_WRITTEN = (SUMMARY, REJECTS)  # also without analysis and state; known by their content


def make_folder(out: Path, files: list[str], *, analysis: bool = True) -> None:
    """Make the output folder, unless the replay would destroy something by writing there."""
    outputs = {(out / name).resolve() for name in OUTPUTS}
    for file in files:
        path, state = Path(file).resolve(), (out / STATE).resolve()
        if path in outputs or path in state.parents or find_archive(path) == state / FOLDER:
            raise InputError(f"the output would land among the input, {file}; choose another --out")
    for name in (CHECKPOINT, PREVIOUS):
        with suppress(OSError, DamagedError):
            _refuse_foreign_state(out / STATE / name)
    refuse_foreign_outputs(out, analysis=analysis)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"cannot write to {out}: {error.strerror}; choose another --out"
        ) from error


def refuse_foreign_outputs(out: Path, *, analysis: bool = True) -> None:
    """Raise `InputError` if a file that the replay would write is someone else's."""
    paths = (out / name for name in (OUTPUTS if analysis else _ALWAYS_WRITTEN))
    if foreign := [it.name for it in paths if os.path.lexists(it) and not _is_own(it)]:
        raise InputError(
            f"{out} holds {', '.join(foreign)}, which no replay left as it is now; "
            "move that away, or choose another --out"
        )


def clear_outputs(out: Path, state: StateFolder | None, *, analysis: bool = True) -> None:
    """Remove an earlier replay's files, so that none of them passes for this one's."""
    for path in (out / name for name in OUTPUTS):
        if _is_own(path):
            path.unlink()
    if state:
        state.clear()
        (state.path / _WRITTEN).unlink(missing_ok=True)
        if analysis:
            _note(out, {})


@contextmanager
def writing_outputs(out: Path) -> Iterator[None]:
    """Record the checksums of the outputs written inside, by which a later replay knows them.

    After a crash in between there is no record, and any output beside the state counts as ours.
    """
    refuse_foreign_outputs(out)
    (out / STATE / _WRITTEN).unlink(missing_ok=True)
    yield
    _note(out, {name: _checksum(out / name) for name in OUTPUTS if name not in _ALWAYS_WRITTEN})


def write_json(path: Path, record: object) -> None:
    """Write a record for people to read. The file appears whole or not at all."""
    partial = path.with_name(f"{path.name}.partial")
    partial.write_bytes(msgspec.json.format(msgspec.json.encode(record)) + b"\n")
    partial.replace(path)


def _note(out: Path, checksums: dict[str, tuple[int, int]]) -> None:
    partial = out / STATE / f"{_WRITTEN}.partial"
    partial.write_bytes(msgspec.json.encode(checksums))
    partial.replace(out / STATE / _WRITTEN)


def _is_own(path: Path) -> bool:
    state = path.parent / STATE
    if not path.is_file():
        return False
    if path.name in _ALWAYS_WRITTEN:
        return _has_own_form(path)
    try:
        written = msgspec.json.decode((state / _WRITTEN).read_bytes(), type=dict[str, list[int]])
    except (OSError, msgspec.DecodeError):  # as earlier releases left it
        return (state / CHECKPOINT).is_file() and (state / HISTORY).is_file()
    return written.get(path.name) == list(_checksum(path))


def _has_own_form(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(1 << 20)
    if path.name == REJECTS:  # which a crash may have cut anywhere
        return _REJECT_START.startswith(start[: len(_REJECT_START)])
    try:
        msgspec.json.decode(start, type=Summary)
    except msgspec.DecodeError:
        return False
    return True


def _checksum(path: Path) -> tuple[int, int]:
    crc32 = 0
    with path.open("rb") as file:
        while piece := file.read(1 << 20):
            crc32 = zlib.crc32(piece, crc32)
        return file.tell(), crc32


def _refuse_foreign_state(path: Path) -> None:
    with path.open("rb") as file:
        if not MAGIC.startswith(file.read(len(MAGIC)).rstrip(b"\0")):
            raise InputError(f"{path} is not streamd's; move it away, or choose another --out")
    if SourcePosition.of(read_checkpoint(path, only=POSITION_ARRAY)).driver == "daemon":
        raise InputError(f"{path.parent} holds a daemon's state; choose another --out")
