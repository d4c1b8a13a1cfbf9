"""What every benchmark shares: its result rows, timing, and the command line."""

from __future__ import annotations

import argparse
import gc
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

DATA = Path(os.environ.get("TEST_DATA_DIR", Path(__file__).parents[2] / "shared" / "data"))
STREAMD = (sys.executable, "-m", "streamd")


class Row(NamedTuple):
    """One line of the table. Figures carry their units: "1.2 million edges/s"."""

    work: str
    streamd: str
    peer: str  # its name and its figure
    ratio: str

    def __str__(self) -> str:
        return f"| {' | '.join(self)} |"


class Usage(NamedTuple):
    seconds: float
    peak_bytes: int
    output: str


def seconds_of(work: Callable[[], object], repeats: int = 1) -> float:
    """The least wall time of `repeats` calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def run_process(command: Sequence[object]) -> Usage:
    """Wall time and peak resident memory of a whole process."""
    start = time.perf_counter()
    with subprocess.Popen([str(part) for part in command], stdout=subprocess.PIPE) as process:
        output = process.stdout.read().decode() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Usage(time.perf_counter() - start, usage.ru_maxrss * 1024, output)


def main(measure: Callable[[float], Iterable[Row]]) -> None:
    gc.set_threshold(500_000)  # as in the command
    parser = argparse.ArgumentParser()
    parser.add_argument("--scale", type=float, default=1.0, help="shrinks the data, for a trial")
    for row in measure(parser.parse_args().scale):
        print(row, flush=True)
