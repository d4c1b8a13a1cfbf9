"""Time and memory of a replay on a file ten times as large, with a window that both fill.

Everything is on: the analysis, the archive, twenty custom rules, and lists of our addresses and of
risky ones, which the CSV files pay and are paid by.
"""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import decoding, edge_data
from benchmarks.custom_rules import FOR_COINS, twenty_rules
from benchmarks.harness import STREAMD, Row, main, run_process

_CSV_ROW_BYTES = 108
_LISTED, _OURS = (10_000, 10_010), (20_000, 40_000)  # ranges of the addresses' numbers
# The window of each format's log.
_WINDOWS = {"CSV": "6h", "CSV out of time order": "6h", "Esplora JSON": "1d"}


def measure(scale: float = 1.0) -> Iterator[Row]:
    for format, window in _WINDOWS.items():
        _, small, large = (_replay(format, int(size * scale), window) for size in (1e7, 1e8, 1e9))
        yield Row(
            f"`replay --window {window}` of {format}",
            _figures(*large),
            _figures(*small),
            f"{large[1] / small[1]:.1f}x the time, {large[2] / small[2]:.2f}x the memory",
        )


def _replay(format: str, size: int, window: str) -> tuple[int, float, int]:
    with tempfile.TemporaryDirectory() as folder:
        log, out = Path(folder, "log"), Path(folder, "out")
        # In a process of its own: a child starts with its parent's peak memory.
        with ProcessPoolExecutor(1) as writer:
            records = writer.submit(_write, format, log, size).result()
        command = [*STREAMD, "replay", log, "--out", out, "--window", window]
        usage = run_process([*command, *twenty_rules(FOR_COINS), *_lists(Path(folder))])
        if (read := json.loads((out / "summary.json").read_text())["events"]) != records:
            raise RuntimeError(f"the replay read {read} of {records} records")
        return log.stat().st_size, usage.seconds, usage.peak_bytes


def _lists(folder: Path) -> list[object]:
    """As options of a command."""
    listed, ours = (edge_data.addresses(np.arange(*it)).to_pylist() for it in (_LISTED, _OURS))
    (folder / "tags.csv").write_text(
        "address,category\n" + "".join(f"{it},mixer\n" for it in listed)
    )
    (folder / "ours.txt").write_text("\n".join(ours))
    return ["--tags", folder / "tags.csv", "--own", folder / "ours.txt"]


def _write(format: str, log: Path, size: int) -> int:
    if format == "Esplora JSON":
        return decoding.write_copies(log, "esplora/mainnet_8131.jsonl.gz", size)
    edges = size // _CSV_ROW_BYTES
    edge_data.write_csv(log, edge_data.batches(edges, edges // 2, per_second=20))
    if format != "CSV":
        header, *rows = log.read_bytes().splitlines(keepends=True)
        log.write_bytes(header + b"".join(reversed(rows)))
    return edges


def _figures(size: int, seconds: float, peak_bytes: int) -> str:
    return f"{size / 1e6:,.0f} MB in {seconds:.1f} s and {peak_bytes / 1e6:.0f} MB of memory"


if __name__ == "__main__":
    main(measure)
