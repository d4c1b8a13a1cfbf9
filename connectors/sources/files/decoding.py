"""Files, folders, standard input and tables to batches, in the order in which they are written."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import IO, Any, NamedTuple

import pyarrow as pa

from connectors.archive.layout import MANIFEST, find_archive
from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.formats.checks import stop_at_reject
from connectors.formats.context import InputContext
from connectors.formats.detection import Member, in_natural_order, is_hidden, members_of
from connectors.formats.evm.reader import read_shelf
from connectors.formats.problems import DamageError, EmptyError, NoGraphError
from connectors.formats.shelf import Shelf
from connectors.formats.streams import BLOCK_BYTES, Expansion, Stream, live_blocks
from connectors.formats.tables.frames import as_arrow, is_frame, read_frame
from connectors.wording import printable

STDIN = "-"
_MOST_SKIPPED_SHOWN = 10


class File(NamedTuple):
    path: str
    size: int | None  # None for a pipe, which can be read only once
    in_folder: bool = False
    table: pa.Table | None = None  # in memory; `path` is then only its name in messages


def list_files(paths: Sequence[Any]) -> list[File]:
    """The files that `paths` name, with each folder's in natural order. A table counts as one."""
    files = []
    for number, given in enumerate(paths, 1):
        if is_frame(given):
            table = as_arrow(given)
            name = "the table" if len(paths) == 1 else f"table {number}"
            files.append(File(name, table.get_total_buffer_size(), table=table))
            continue
        if not isinstance(given, str | os.PathLike):
            raise InputError(
                f"expected a path, or a pandas, Polars or Arrow table, not {type(given).__name__}"
            )
        name, path = os.fspath(given), Path(given)
        if name == STDIN:
            files.append(File(name, None))
        elif path.is_dir():
            found = [File(str(inner), inner.stat().st_size, True) for inner in _files_in(path)]
            if not found:
                raise InputError(f"{name}: the folder holds no files")
            files += sorted(found, key=lambda file: in_natural_order(file.path))
        elif path.exists():
            files.append(File(name, path.stat().st_size if path.is_file() else None))
        else:
            raise InputError(f"{name}: no such file or folder")
    if not files:
        raise InputError("name at least one file or folder, or - for standard input")
    return files


def _files_in(folder: Path) -> list[Path]:
    """An archive stands as its manifest, since its tables would pass for logs and count twice."""
    inner = (it for it in folder.rglob("*") if it.is_file())
    files = [it for it in inner if not any(map(is_hidden, it.relative_to(folder).parts))]
    archives = {it.parent for it in files if _is_manifest(it)}
    return [it for it in files if it.parent.parent not in archives]


def _is_manifest(path: Path) -> bool:
    return path.name == MANIFEST and find_archive(path.parent) == path.parent


class Decoding:
    """One pass over the files. What it yields depends on their bytes alone, unless it is `live`."""

    def __init__(
        self, files: list[File], context: InputContext, *, live: bool, stopped: Callable[[], bool]
    ) -> None:
        self._files, self._context, self._stopped = files, context, stopped
        self._bytes_read = self._records = 0
        self._total_bytes = sum(file.size or 0 for file in files)
        self._skipped: list[str] = []
        context.single_file = len(files) == 1
        context.live = live and any(file.size is None for file in files)
        self._shelf = Shelf()
        context.shelf = None if context.live else self._shelf

    @property
    def _found(self) -> int:
        return self._records + self._shelf.parts

    def progress(self) -> float:
        """The share of the bytes that has been read, from 0 to 1."""
        return min(self._bytes_read / self._total_bytes, 1.0) if self._total_bytes else 0.0

    def __iter__(self) -> Iterator[Iterator[EventBatch]]:
        """The batches of each file."""
        with closing(self._shelf):
            for file in self._files:
                yield self._of_file(file)
            if self._shelf.parts:
                yield read_shelf(self._context)
        if not self._found and not self._stopped():
            raise InputError("\n".join(self._skipped[:_MOST_SKIPPED_SHOWN]) or "no records")
        for reason in self._skipped[:_MOST_SKIPPED_SHOWN]:
            self._context.notify(f"skipped {reason}")
        if (more := len(self._skipped) - _MOST_SKIPPED_SHOWN) > 0:
            self._context.notify(f"skipped {more:,} more files")
        self._context.note_counts()

    def _of_file(self, file: File) -> Iterator[EventBatch]:
        if file.table is not None:
            member = Member(file.path, read_frame(file.table, self._context))
            yield from self._of_member(member, among_others=False)
            return
        if _is_manifest(path := Path(file.path)):
            self._skipped.append(
                printable(f"{path.parent}: an archive is read only if named alone")
            )
            return
        name = "standard input" if file.path == STDIN else printable(file.path)
        try:
            opened = _open(file.path)
        except OSError as error:
            raise InputError(f"{name}: {error.strerror}") from None
        with opened as handle:
            before, expansion = (self._bytes_read, self._found), Expansion()
            stream = Stream(self._blocks(file, handle))
            seekable = None if file.size is None else handle
            self._context.name = name
            try:
                for member in members_of(name, stream, seekable, self._context, expansion):
                    yield from self._of_member(member, file.in_folder or member.archived)
                    self._context.name = name
            except DamageError as error:
                if not self._stopped():
                    read = self._found - before[1]
                    raise InputError(
                        printable(f"{self._context.name}: {error}; reading stopped after ")
                        + f"{read:,} record{'s' * (read != 1)} of it, so the input is incomplete"
                    ) from None
            self._bytes_read = before[0] + (file.size or 0)

    def _blocks(self, file: File, handle: IO[bytes]) -> Iterator[bytes]:
        blocks: Iterator[bytes] = iter(
            lambda: b"" if self._stopped() else handle.read(BLOCK_BYTES), b""
        )
        if file.size is None and self._context.live:
            blocks = live_blocks(handle.fileno(), self._stopped)
        for block in blocks:
            self._bytes_read += len(block) * (file.size is not None)
            yield block

    def _of_member(self, member: Member, among_others: bool) -> Iterator[EventBatch]:
        """A file with nothing readable is an error, unless it merely lay in a folder or archive."""
        context = self._context
        context.name = member.name
        before, first_reject = self._found, None
        try:
            for batch in member.batches:
                if context.settings.strict:
                    stop_at_reject(batch)
                first_reject = first_reject or next(iter(batch.rejects), None)
                self._records += len(batch)
                yield batch
            if self._found > before:
                return
            if first_reject is None:
                raise EmptyError("it holds no transactions or edges")
            place = first_reject.position.removeprefix(member.name).strip()
            cause = f"{place}: {first_reject.reason}" if place else first_reject.reason
            raise NoGraphError(f"nothing in it can be read; {cause}")
        except NoGraphError as error:
            if not isinstance(error, EmptyError) and (context.settings.strict or not among_others):
                raise InputError(printable(f"{member.name}: {error}")) from None
            self._skipped.append(printable(f"{member.name}: {error}"))


def _open(path: str) -> IO[bytes]:
    # Not `sys.stdin`: the interpreter aborts if a thread is still reading that when it ends.
    return open(0, "rb", closefd=False) if path == STDIN else Path(path).open("rb")
