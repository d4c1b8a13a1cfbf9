"""Ticks in which nothing happens, closed one after another without leaving compiled code.

On a real log most ticks hold one transfer and find nothing. So whoever looks at ticks offers a
`Check`, and Python runs only for a tick that some check wants.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from streamd.compute.calls import Compiled, call, call_each, compiled
from streamd.compute.kernels import Array, lean_kernel, step
from streamd.graph.reading import Window

LARGE_TICK = 256  # rows. Python's own cost is small beside such a tick, and it uses all cores.
NOT_ASKED = -1


class Tick(NamedTuple):
    """The rows `first:end` of the transfer log are new. The rest is as `Graph` has it."""

    first: int
    end: int
    log_start: int
    clock: float
    nodes: int
    edges: int
    transfers: int
    next_serial: int
    shedding: bool  # the daemon is overloaded: skip what a later sweep can make up for


class Check:
    """A kernel `(window, tick, own)` that returns 0 if a tick needs no more from its owner.

    It is asked at most once about a tick, so it may count as it goes. `own` gives its last
    argument, whose types must never change.
    """

    def __init__(self, kernel: Callable[[Window, Tick, Any], int], own: Callable[[], Any]) -> None:
        self._kernel, self._own = kernel, own

    def bound(self, window: Window, tick: Tick) -> tuple[Compiled, Any]:
        """The kernel and its own argument, which hold until Python next changes anything."""
        own = self._own()
        return compiled(self._kernel, window, tick, own), own

    def ask(self, window: Window, tick: Tick) -> int:
        kernel, own = self.bound(window, tick)
        return int(kernel.run(window, tick, own))


class Alarm(NamedTuple):
    """When a tick needs Python, whatever the checks say."""

    time: float  # once the clock reaches this,
    changes: int  # or once the graph has had this many changes,
    changes_time: float  # and the clock has reached this


@step
def _rings(alarm: Alarm, scalars: Any) -> bool:
    has_changed = scalars.changes >= alarm.changes and scalars.clock >= alarm.changes_time
    return has_changed or scalars.clock >= alarm.time or scalars.changed_members > 0


@step
def _open_tick(it: Any) -> Tick:
    return Tick(
        it.fresh, it.end, it.head, it.clock, it.nodes, it.pairs, it.transfers, it.serial, False
    )


@lean_kernel
def close_quiet_ticks(
    apply: Compiled,
    applied: tuple[Any, Any, Any, Any],
    window: Window,
    checks: tuple[tuple[Compiled, Any], ...],
    alarm: Alarm,
    bounds: Array,
    answers: Array,
) -> tuple[int, int]:
    """Apply and close the ticks whose records run from each of `bounds` to the next.

    It stops at the first tick that needs Python, and leaves that open, with what each check said
    of it in `answers`. Returns how many ticks it closed, and the next record to apply.
    """
    graph, table, records, incoming = applied
    scalars = graph.scalars[0]
    for at in range(len(bounds) - 1):
        record, _ = call(apply, (graph, table, records, incoming, bounds[at], bounds[at + 1]))
        tick = _open_tick(scalars)
        if record < bounds[at + 1] or tick.end - tick.first >= LARGE_TICK or _rings(alarm, scalars):
            answers[0] = NOT_ASKED
            return at, record
        call_each(checks, (window, tick), answers)
        for answer in answers:
            if answer:
                return at, record
        scalars.fresh = scalars.end
    return len(bounds) - 1, bounds[-1]
