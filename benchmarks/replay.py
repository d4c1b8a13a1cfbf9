"""Default replays as whole processes: of real crawls, much JSON, a sparse log, and a first run."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.decoding import write_copies
from benchmarks.harness import DATA, STREAMD, Row, main, run_process

_FIRST_RELEASE, _LAST_RELEASE = "e1ecfdc", "e6b68af"
_ROOT = Path(__file__).parents[1]
_MAINNET = "esplora/mainnet_8131.jsonl.gz"
_MSGSPEC = """
import sys, msgspec
decode = msgspec.json.Decoder().decode
for line in open(sys.argv[1], "rb", buffering=1 << 20):
    decode(line)
"""


def measure(scale: float = 1.0) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        yield from crawls(Path(name))
        yield esplora(Path(name), int(1e9 * scale))
        yield sparse(Path(name))
        yield first_run(Path(name))


def crawls(folder: Path) -> Iterator[Row]:
    """Raw histories of two thefts, in which nearly every transaction has a tick of its own."""
    release = _checked_out(_LAST_RELEASE, folder)
    for name in ("kucoin", "ronin"):
        log, out = DATA.absolute() / "thefts" / f"{name}.csv.gz", folder / name
        commands = [
            ["env", "-C", code, *STREAMD, "replay", log, "--out", out / code.name]
            for code in (_ROOT, release)
        ]
        # The first run may compile.
        ours, peer = (min(run_process(it).seconds for _ in range(2)) for it in commands)
        records = json.loads((out / _ROOT.name / "summary.json").read_text())["events"]
        yield Row(
            f"default `replay` of {log.name}, {records:,} transactions",
            f"{ours:.1f} s, {records / ours:,.0f} a second",
            f"{_LAST_RELEASE}: {peer:.1f} s",
            f"{peer / ours:.1f}x",
        )


def esplora(folder: Path, size: int) -> Row:
    log = folder / "transactions.jsonl"
    _replay(log, write_copies(log, _MAINNET, 100_000_000))  # compiles
    transactions = write_copies(log, _MAINNET, size)
    runs = [
        (_replay(log, transactions), run_process([sys.executable, "-c", _MSGSPEC, log]).seconds)
        for _ in range(2)
    ]
    log.unlink()
    ours, peer = map(min, zip(*runs, strict=True))
    work = f"default `replay` of {size / 1e9:g} GB of Esplora JSON"
    return Row(work, f"{ours:.1f} s", f"msgspec parsing only: {peer:.1f} s", f"{peer / ours:.2f}x")


def sparse(folder: Path) -> Row:
    """Both logs go through a window that holds all, so that only the number of ticks differs."""
    rows = [
        line.split(",") for line in (DATA / "trust/soc-sign-bitcoinotc.csv").read_text().split()
    ]
    start, end, seconds = float(rows[0][3]), float(rows[-1][3]), []
    for factor in (1.0, 86_400 / (end - start)):
        lines = (f"{a},{b},{w},{start + factor * (float(t) - start)}\n" for a, b, w, t in rows)
        (log := folder / "ratings.csv").write_text("source,target,weight,time\n" + "".join(lines))
        seconds.append(min(_replay(log, len(rows), "--window", "all") for _ in range(3)))
    years, day = seconds
    peer = f"squeezed into a day: {day:.1f} s"
    return Row("Bitcoin OTC's five years", f"{years:.1f} s", peer, f"{years / day:.1f}x the time")


def first_run(folder: Path) -> Row:
    seconds = []
    for code in (_ROOT, _checked_out(_FIRST_RELEASE, folder)):
        with tempfile.TemporaryDirectory() as empty:
            command = ["env", "-C", code, f"NUMBA_CACHE_DIR={empty}", *STREAMD, "replay"]
            command += [DATA.absolute() / "bitcoin" / _MAINNET, "--out", Path(empty, "out")]
            seconds.append(run_process(command).seconds)
    ours, peer = seconds
    work = "the first replay after an install, of the mainnet file"
    theirs = f"{_FIRST_RELEASE}: {peer:.0f} s"
    return Row(work, f"{ours:.0f} s", theirs, f"{ours / peer:.2f}x the time")


def _checked_out(commit: str, folder: Path) -> Path:
    """A folder with a release's code, which a command run from there imports."""
    (code := folder / commit).mkdir()
    archive = subprocess.check_output(["git", "-C", _ROOT, "archive", commit])
    subprocess.run(["tar", "-x", "-C", code], input=archive, check=True)
    return code


def _replay(log: Path, records: int, *flags: str) -> float:
    with tempfile.TemporaryDirectory() as out:
        usage = run_process([*STREAMD, "replay", log, "--out", out, *flags])
        if (read := json.loads(Path(out, "summary.json").read_text())["events"]) != records:
            raise RuntimeError(f"the replay read {read} of {records} records")
    return usage.seconds


if __name__ == "__main__":
    main(measure)
