"""The archive at 200 million transfers: its size, memory and answers, and its cost to a replay.

The ledger is one of accounts, with Ethereum's long names, over two years. A third of all ends are
1,000 services, of which the 100 largest are tagged. The others are users with eight transfers on
average, spread over the whole time, which is the worst case for a look-up. Each of 100 thefts goes
through ten such users, so that its trace also follows all that they paid afterwards.
"""

from __future__ import annotations

import resource
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
from fastapi import FastAPI
from fastapi.testclient import TestClient
from numpy.typing import NDArray
from pyarrow import csv

from benchmarks.harness import STREAMD, Row, main, run_process
from connectors.arrays import string_column
from connectors.events import EventBatch
from connectors.tags import Tag
from streamd.archive.writer import ArchiveWriter
from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.state.history import History
from streamd.web.context import RequestContext, StreamStatus
from streamd.web.routes import router

_START, _SECONDS = 1_600_000_000, 2 * 365 * 86_400
_SERVICES, _TAGGED, _THEFTS, _HOPS = 1000, 100, 100, 10
_BATCH, _CHECKPOINT_ROWS = 100_000, 20_000_000
_MOST_BYTES = 4 << 30
_DIGITS = np.array([f"{number:04x}".encode() for number in range(1 << 16)]).view(np.uint32)


def _names(numbers: NDArray[np.int64], words: int) -> pa.LargeStringArray:
    """`0x` and 8 hex digits for each word, which look random."""
    word, halves = numbers.astype(np.uint64), np.empty((len(numbers), (words + 1) // 2), np.uint64)
    for column in range(halves.shape[1]):
        word = (word + np.uint64(words)) * np.uint64(0x9E3779B97F4A7C15)
        halves[:, column] = word = word ^ word >> np.uint64(31)
    text = np.empty((len(numbers), 2 + 8 * words), np.uint8)
    text[:, :2] = np.frombuffer(b"0x", np.uint8)
    text[:, 2:] = _DIGITS[halves.view(np.uint16)[:, : 2 * words]].view(np.uint8)
    return string_column(text.shape[1] * np.arange(len(numbers) + 1), text.ravel())


def _addresses(numbers: NDArray[np.int64]) -> list[str]:
    return _names(numbers, 5).to_pylist()


class _Ledger:
    def __init__(self, transfers: int, seconds: float) -> None:
        self.transfers, self._seconds = transfers, seconds
        self.users = max(transfers // 6, 10 * _SERVICES)
        random = np.random.default_rng(1)
        self.trails = _SERVICES + random.integers(self.users, size=(_THEFTS, _HOPS + 1))
        self.trails[:, 0] = _SERVICES + self.users + np.arange(_THEFTS)  # thieves do nothing else
        self._rows = np.sort(random.choice(transfers, (_THEFTS, _HOPS), replace=False), axis=1)

    def batches(self) -> Iterator[EventBatch]:
        random = np.random.default_rng(2)
        for first in range(0, self.transfers, _BATCH):
            rows = np.arange(first, min(first + _BATCH, self.transfers))
            source, target = (self._ends(random, len(rows)) for _ in range(2))
            amount = random.lognormal(0, 2, len(rows)).round(6) + 1e-6
            theft, hop = np.nonzero((self._rows >= first) & (self._rows <= rows[-1]))
            at = self._rows[theft, hop] - first
            source[at], target[at] = self.trails[theft, hop], self.trails[theft, hop + 1]
            amount[at] = 1000 * 0.97**hop
            times = _START + rows * self._seconds // self.transfers
            # Not `of_edges`, whose check of the spelling is a decoder's work.
            none = EventBatch.without_rows(0, times, _names(rows, 8), -1, 0, unit="ETH")
            ends = {"source": _names(source, 5), "target": _names(target, 5), "weight": amount}
            yield EventBatch(**vars(none) | ends | {"first_row": np.arange(len(rows) + 1)})

    def _ends(self, random: np.random.Generator, count: int) -> NDArray[np.int64]:
        services = (_SERVICES ** random.random(count)).astype(np.int64) - 1  # by Zipf's law
        users = _SERVICES + random.integers(self.users, size=count)
        return np.where(random.random(count) < 1 / 3, services, users)


def measure(scale: float = 1.0) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        yield from _large(Path(name), _Ledger(int(200_000_000 * scale), _SECONDS))
    with tempfile.TemporaryDirectory() as name:
        transfers = int(min(2_000_000, 10_000_000 * scale))
        yield _cost(Path(name), _Ledger(transfers, transfers / 20))


def _large(folder: Path, ledger: _Ledger) -> Iterator[Row]:
    tags = [Tag(it, category="exchange") for it in _addresses(np.arange(_TAGGED))]
    engine = Engine(load_config(overrides={"window": "1d"}), tags, analysis=False)
    start = time.perf_counter()
    with closing(ArchiveWriter(folder, engine, b"", print)) as writer:
        for count, batch in enumerate(ledger.batches(), 1):
            engine.ingest(batch)
            if count * _BATCH % _CHECKPOINT_ROWS == 0:
                writer.commit(writer.pin()(), engine.graph.clock)
        writer.commit(writer.pin()(), engine.graph.clock)
        seconds, size = time.perf_counter() - start, writer.size() / ledger.transfers
        if writer.manifest.transfers != ledger.transfers:
            raise RuntimeError(f"the archive holds {writer.manifest.transfers:,} transfers")
        figures = f"{ledger.transfers / seconds:,.0f} a second, {size:.0f} bytes each"
        yield Row(f"making and archiving {ledger.transfers:,} transfers", figures, "", "")
        with closing(History(folder / "history.sqlite")) as history:
            status = StreamStatus("replay")
            yield from _answers(
                RequestContext(engine, history, lambda: status, archive=writer), ledger
            )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    yield Row("memory at its peak, answers included", f"{peak / 2**30:.2f} GiB", "", "")
    if peak > _MOST_BYTES:
        raise RuntimeError("it took more than 4 GiB")


def _answers(context: RequestContext, ledger: _Ledger) -> Iterator[Row]:
    app, random = FastAPI(), np.random.default_rng(3)
    app.include_router(router(context))
    api = TestClient(app, base_url="http://127.0.0.1/api/v1/")
    users = ledger.trails[:, 1]
    for work, path, key, numbers in (
        ("a user's page", "nodes", "name", users),
        ("a service's page", "nodes", "name", random.choice(_SERVICES, 21, replace=False)),
        ("a theft's trace of ten hops", "trace", "node", ledger.trails[:41, 0]),
    ):
        times, answers = [], []
        for name in _addresses(numbers):
            start = time.perf_counter()
            answers.append(
                api.get(path, params={key: name, "limit": 200}).raise_for_status().json()
            )
            times.append(time.perf_counter() - start)
        median, high = np.percentile(times[1:], [50, 95])  # the first loads the kernels
        whole = sum(not it["coverage"]["incomplete"] for it in answers)
        figures = f"median {median:.2f} s, 95th percentile {high:.2f} s"
        figures += f"; {whole} of {len(answers)} complete"
        if path == "trace":
            ends = zip(_addresses(ledger.trails[:, -1]), answers, strict=False)
            paths = ((end, [it["path"] for it in found["stops"]]) for end, found in ends)
            reached = sum(
                any(it["target"] == end for way in ways for it in way) for end, ways in paths
            )
            figures += f", {reached} reach the tenth hop"
        yield Row(work, figures, "", "")


def _cost(folder: Path, ledger: _Ledger) -> Row:
    """A default replay as a whole process, with and without its archive."""
    with (log := folder / "log.csv").open("wb") as file:
        file.write(b"from,to,amount,time,tx_hash\n")
        for it in ledger.batches():
            columns = [it.source, it.target, it.weight, it.time.astype(np.int64), it.id]
            options = csv.WriteOptions(include_header=False, quoting_style="none")
            csv.write_csv(pa.table(columns, names=list("stwei")), file, options)

    def replay(enabled: str) -> tuple[float, float]:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        flags = "--out", folder / enabled, "--set", f"archive.enabled={enabled}"
        wall = run_process([*STREAMD, "replay", log, *flags]).seconds
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    runs = np.array([[replay("true"), replay("false")] for _ in range(2)])
    (wall, processor), (bare_wall, bare_processor) = runs.min(axis=0)
    return Row(
        f"default `replay` of {ledger.transfers:,} transfers",
        f"{wall:.1f} s, {processor:.1f} s of processor time",
        f"without the archive: {bare_wall:.1f} s, {bare_processor:.1f} s",
        f"{wall / bare_wall - 1:+.0%}, {processor / bare_processor - 1:+.0%}",
    )


if __name__ == "__main__":
    main(measure)
