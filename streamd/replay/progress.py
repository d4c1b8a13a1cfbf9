"""A replay's progress on standard error: a bar on a terminal, and otherwise a line now and then."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LINE_SECONDS = 30.0


@contextmanager
def show_progress() -> Iterator[Callable[[float, int], None]]:
    """Gives a function that takes the share done and the records read."""
    if not sys.stderr.isatty():
        yield _occasional_lines()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Reading", total=None)

        def advance(share: float, records: int) -> None:
            doing = "Finishing" if share >= 1 else "Replaying"
            bar.update(task, total=1, completed=share, description=f"{doing}{_count(records)}")

        yield advance


def _occasional_lines() -> Callable[[float, int], None]:
    last = time.monotonic()

    def advance(share: float, records: int) -> None:
        nonlocal last
        if time.monotonic() - last >= _LINE_SECONDS:
            last = time.monotonic()
            print(f"streamd: {share:.0%} done{_count(records)}", file=sys.stderr, flush=True)

    return advance


def _count(records: int) -> str:
    return f", {records:,} records" if records else ""
