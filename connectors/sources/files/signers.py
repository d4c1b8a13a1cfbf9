"""Who signed a transaction, from the row that says so to the transaction's other rows.

An explorer's list of token transfers does not name the signer, but its list of transactions does.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from connectors.arrays import byte_lengths, to_arrow, to_numpy
from connectors.events import SIGNED, EventBatch
from connectors.formats.ledgers.cells import where

_MOST_HELD = 100_000  # records of one time; an input without times has no others


def with_signers_shared(batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
    """`batches` are in the order of time. The records of a batch's last time wait for the next."""
    held: list[EventBatch] = []
    for batch in batches:
        batch, held = EventBatch.concat([*held, batch]), []
        if len(batch) and not batch.coins and (batch.transaction or SIGNED in batch.attributes):
            cut = int(np.searchsorted(batch.time, batch.time[-1]))
            if len(batch) - cut <= _MOST_HELD:
                held, ready = [batch.slice(cut, len(batch))], batch.slice(0, cut)
                batch = replace(ready, rejects=batch.rejects, unresolved=batch.unresolved)
        yield _shared(batch)
    yield from map(_shared, held)


def _shared(batch: EventBatch) -> EventBatch:
    signed = batch.attributes.get(SIGNED)
    if signed is None or batch.transaction is None:
        return batch
    known, unknown = np.flatnonzero(signed == 1), np.flatnonzero(np.isnan(signed))
    if not (len(known) and len(unknown)):
        return batch
    import pyarrow.compute as pc

    record = np.repeat(np.arange(len(batch)), np.diff(batch.first_row))
    hashes = where(byte_lengths(batch.transaction) == 0, batch.id, batch.transaction)
    known = known[byte_lengths(hashes)[record[known]] > 0]
    sought, telling = (hashes.take(to_arrow(record[rows])) for rows in (unknown, known))
    found = pc.index_in(sought, telling)
    rows = unknown[to_numpy(found.is_valid(), np.bool_)]
    tellers = known[to_numpy(found.drop_null(), np.int32)]
    payers, signers = (
        pc.replace_substring_regex(batch.source.take(to_arrow(each)), "@[^@]*$", "")
        for each in (rows, tellers)
    )
    signed = signed.copy()
    signed[rows] = to_numpy(pc.equal(payers, signers), np.bool_)
    return replace(batch, attributes={**batch.attributes, SIGNED: signed})
