"""Reading only a span of time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from connectors.events import EventBatch, Kind
from connectors.span import Span
from connectors.wording import counted

# Other records say something of a node or of the chain, which holds whenever it was said.
_TIMED = (
    *(Kind.TRANSFER, Kind.TRANSACTION, Kind.RELAYED, Kind.COINJOIN),
    *(Kind.DELETE, Kind.DELETE_NODE, Kind.RETRACT, Kind.UPSERT),
)


def within(
    span: Span, batches: Iterator[EventBatch], notify: Callable[[str], None]
) -> Iterator[EventBatch]:
    """The batches without their records outside the span. Those that have no time stay."""
    if span == Span():
        yield from batches
        return
    outside = untimed = 0
    for batch in batches:
        timed = np.isin(batch.kind, _TIMED)
        dropped = timed & ((batch.time < span.since) | (batch.time > span.until))
        outside += int(dropped.sum())
        untimed += int((timed & np.isnan(batch.time)).sum())
        kept = batch.take(np.flatnonzero(~dropped)) if dropped.any() else batch
        yield replace(kept, rejects=batch.rejects, unresolved=batch.unresolved)
    notify(f"left out {counted(outside, 'record')} outside the span of --since and --until")
    if untimed:
        notify(f"kept {counted(untimed, 'record')} without a time, which no span can leave out")
