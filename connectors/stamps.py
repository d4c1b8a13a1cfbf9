"""Records that are refused because their stamps lie ahead."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from connectors.arrays import Array
from connectors.events import EventBatch, Kind, Reject

UNSET_CLOCK = 366 * 86_400.0  # beside real dates, one before this comes from a clock never set
EARLY = "its time is far ahead of"  # how the reason of each such reject begins


def stamps_of(batch: EventBatch) -> Array:
    """Each record's time, (n,); NaN for news of the chain, which is never refused for its stamp."""
    is_news = Kind.is_header(batch.kind)
    return np.where(is_news, np.nan, batch.time) if is_news.any() else batch.time


def early_rejects(batch: EventBatch, why: str, positions: Sequence[str] = ()) -> list[Reject]:
    """A reject for each record. `why` says what it is ahead of; `positions` where it was read."""
    positions = positions or [f"the record dated {date_of(time)}" for time in batch.time]
    return [
        Reject(position, f"{EARLY} {why}", excerpt_of(batch, record))
        for record, position in enumerate(positions)
    ]


def excerpt_of(batch: EventBatch, record: int) -> str:
    """A record's id, first transfer and time."""
    row, text = int(batch.first_row[record]), batch.id[record].as_py()
    if row < batch.first_row[record + 1]:
        ends = f"{batch.source[row].as_py()} -> {batch.target[row].as_py()}"
        text += f" {ends} {float(batch.weight[row])!r}"
    return f"{text.strip()[:400]} at {date_of(batch.time[record])}"


def date_of(time: float) -> str:
    """Epoch seconds in ISO form, or as they are where no calendar reaches."""
    try:
        return f"{datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=time):%Y-%m-%dT%H:%M:%SZ}"
    except OverflowError:
        return f"{time:g} s"
