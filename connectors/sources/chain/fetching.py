"""What every kind of fetch shares: its limits, its report, and the file that it can resume."""

from __future__ import annotations

import fcntl
import sys
from codecs import BOM_UTF8
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec

from connectors.errors import InputError


class Limits(NamedTuple):
    """How far a fetch goes. An address that was asked for is neither too busy nor a service."""

    hops: int
    transactions: int  # in all
    busy: int  # an address with more transactions is left out
    service: Callable[[str], str]  # for an address that is tagged as one, words that say so


@dataclass
class Report:
    """What a fetch did, and what it left."""

    whole: int = 0  # addresses
    hop: int = 0
    left_out: dict[str, str] = field(default_factory=dict)  # addresses, with the reason
    over_budget: list[str] = field(default_factory=list)  # not begun, or not finished
    stopped: bool = False  # by the budget
    short: dict[str, str] = field(default_factory=dict)  # why the server did not give all
    unconfirmed_left: int = 0
    orphans: int = 0  # transactions that were dropped, as their blocks have left the chain
    forged: int = 0  # transfers that were not followed
    dust: int = 0  # the same
    beyond: int = 0  # addresses that one more hop would add


class BudgetError(Exception):
    """One more transaction would be too many."""


class Output:
    """JSON lines in a file, or on standard output if there is no path.

    Beside the file, while a fetch is under way, `FILE.progress` holds marks of how far it has come.
    """

    def __init__(self, path: Path | None, take: Callable[[bytes], bool]) -> None:
        """`take` gets each line that the file holds, and raises `msgspec.DecodeError` at a strange
        one. The file is cut after the last line for which it returns True.
        """
        self.is_file = path is not None
        self.marks: list[list[str]] = []  # of an earlier fetch that did not end
        self._path = path or Path()
        self._progress = self._path.parent / f"{self._path.name}.progress"
        self._file = self._resume(take) if path else sys.stdout.buffer

    def write(self, lines: Iterable[bytes]) -> None:
        """Add lines, each with its newline."""
        self._file.writelines(lines)

    def lines(self) -> Iterator[bytes]:
        """Those of the file."""
        self._file.flush()
        with self._path.open("rb") as file:
            yield from (line.removeprefix(BOM_UTF8) for line in file if line.strip())

    def rewrite(self, lines: Iterable[bytes]) -> None:
        """Replace the file in one step, so that a kill leaves the old lines or the new."""
        path = self._path.resolve()
        draft = path.with_name(f"{path.name}.partial")
        with ExitStack() as on_failure:
            new = on_failure.enter_context(_locked(draft))
            new.truncate(0)
            new.writelines(lines)
            new.flush()
            draft.replace(path)
            on_failure.pop_all()
        self._file.close()
        self._file = new

    def mark(self, *words: str) -> None:
        """Record that what was written so far completes a step. A kill may cut the last mark."""
        self._file.flush()
        if self.is_file:
            with self._progress.open("a") as progress:
                progress.write("\n" + " ".join(words))

    def finish(self, *, complete: bool) -> None:
        """Unless `complete`, the next fetch goes on from the marks."""
        self._file.flush()
        if self.is_file and complete:
            self._progress.unlink(missing_ok=True)

    def close(self) -> None:
        """Close the file, if there is one."""
        if self.is_file:
            self._file.close()

    def _resume(self, take: Callable[[bytes], bool]) -> BinaryIO:
        path = self._path
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file; leave out --out to write to standard output")
        try:
            with ExitStack() as on_failure:
                file = on_failure.enter_context(_locked(path))
                interrupted = self._progress.exists()
                end = self._read(take, interrupted)
                # Marks that have outlived their file would pass over what it no longer holds.
                marks = self._progress.read_text(errors="replace") if interrupted and end else ""
                self.marks = [line.split() for line in marks.splitlines() if line.strip()]
                file.truncate(end)
                file.write(b"\n" if end else b"")
                if not marks:
                    self._progress.write_text("")
                on_failure.pop_all()
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        return file

    def _read(self, take: Callable[[bytes], bool], interrupted: bool) -> int:
        """Returns where the last line that was taken ends."""
        read = end = 0
        with self._path.open("rb") as file:
            for number, line in enumerate(file, 1):
                read += len(line)
                if not (text := line.removeprefix(BOM_UTF8).strip()):
                    continue
                try:
                    if take(text):
                        end = read - len(line) + len(line.rstrip())
                except (msgspec.DecodeError, UnicodeError):
                    if interrupted and not line.endswith(b"\n"):
                        break
                    raise InputError(
                        f"{self._path} line {number} was not written by `streamd fetch` from such "
                        "a server; name another file with --out"
                    ) from None
        return end


def _locked(path: Path) -> BinaryIO:
    """The file, open for reading and appending, and for this process alone."""
    file = path.open("a+b")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise InputError(f"another fetch is writing {path}; wait, or name another file") from None
    return file
