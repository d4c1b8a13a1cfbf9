"""Keeping the window within the memory that the process may use."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from connectors import logs
from streamd.graph.window import Graph
from streamd.web.metrics import Metrics

# Peak costs, as docs/scaling.md gives them.
_BASE_BYTES = 400 << 20
_ROW_BYTES = 260
_RECOMPUTE_ROW_BYTES = 350
_PLANNED_SHARE = 0.85
_ALARM_SHARE = 0.9
_LEAST_ROWS = 10_000


def memory_limit(root: Path = Path("/")) -> int:
    """In bytes: the machine's memory, or the lowest limit of a control group around the process."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _limit_files(root):
        with suppress(OSError, ValueError):  # "max" is no limit
            limits.append(int(path.read_text()))
    return min(limits)


def memory_in_use() -> int:
    """In bytes, less the pages of files, which the kernel can take back; 0 where it is unknown."""
    try:
        _, resident, shared, *_ = Path("/proc/self/statm").read_text().split()
    except OSError:
        return 0
    return (int(resident) - int(shared)) * os.sysconf("SC_PAGE_SIZE")


class MemoryBudget:
    """How many rows the window may hold: planned from usual costs, and lowered if need be."""

    def __init__(self, limit_bytes: int, max_edges: int, recompute_rows: int) -> None:
        """`recompute_rows` is the most that a recompute reads; 0 if there is none."""
        self.limit_bytes = limit_bytes
        room = _PLANNED_SHARE * limit_bytes - _BASE_BYTES
        rows = max(
            room / (_ROW_BYTES + _RECOMPUTE_ROW_BYTES),
            (room - _RECOMPUTE_ROW_BYTES * recompute_rows) / _ROW_BYTES,
        )
        self.rows = min(max_edges, max(int(rows), _LEAST_ROWS))
        self._alarm_bytes = _ALARM_SHARE * limit_bytes

    def observe(self, used_bytes: int, live_rows: int) -> bool:
        """Whether `rows` was lowered. Freed memory seldom goes back to the system, so that happens
        again only if the process still grows.
        """
        rows = max(int(0.8 * live_rows), _LEAST_ROWS)
        if used_bytes <= self._alarm_bytes or rows >= self.rows:
            return False
        self.rows, self._alarm_bytes = rows, used_bytes + 0.02 * self.limit_bytes
        return True


class MemoryWatch:
    """Holds the graph to a `MemoryBudget`, by shedding the oldest transfers."""

    def __init__(self, graph: Graph, budget: MemoryBudget, metrics: Metrics) -> None:
        self._graph, self._budget, self._metrics = graph, budget, metrics
        self._max_edges, self._has_warned = graph.max_rows, False
        self._evicted = graph.counters.evicted
        metrics.memory_limit.set(budget.limit_bytes)
        self._limit()
        if budget.rows < self._max_edges:
            logs.info("memory bounds the window before max_edges does", **self._figures())

    def check(self) -> None:
        """Call it between batches."""
        if self._budget.observe(memory_in_use(), self._graph.live_rows):
            self._limit()
            self._has_warned = False
        before, self._evicted = self._evicted, self._graph.counters.evicted
        if self._evicted > before and self._budget.rows < self._max_edges:
            self._metrics.memory_evicted.inc(self._evicted - before)
            if not self._has_warned:
                logs.warning("memory is short: the oldest transfers are shed", **self._figures())
            self._has_warned = True

    def _limit(self) -> None:
        self._graph.limit_rows(self._budget.rows)
        self._metrics.max_transfers.set(self._budget.rows)

    def _figures(self) -> dict[str, int]:
        return {"limit_mb": self._budget.limit_bytes >> 20, "max_transfers": self._budget.rows}


def _limit_files(root: Path) -> Iterator[Path]:
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # In a container the group's own folder is mounted at the top, whatever its name.
        mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
        names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
        own = Path(group.lstrip("/"))
        yield from (mount / folder / name for folder in (own, *own.parents) for name in names)
