"""What every edge event must satisfy, whatever format it came in."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from connectors.addresses import SPACES, spelled_column
from connectors.arrays import Array, byte_lengths, string_buffers, strings, to_arrow
from connectors.errors import InputError
from connectors.events import EventBatch, Kind, Reject
from connectors.formats import limits
from connectors.formats.problems import Problems, RecordError, quoted
from connectors.wording import printable

_OPS = {"": Kind.TRANSFER, "add": Kind.TRANSFER, "delete": Kind.DELETE}
_OPS |= {"delete_node": Kind.DELETE_NODE, "retract": Kind.RETRACT}


def kind_of(op: str) -> Kind:
    """What an edge event's `op` field asks for."""
    try:
        return _OPS[op.strip().lower()]
    except KeyError:
        raise RecordError(f"op is add, retract, delete or delete_node, not {quoted(op)}") from None


def tidy_names(names: pa.LargeStringArray) -> pa.LargeStringArray:
    """`addresses.spelled` for a column: trimmed, accents composed, addresses in one spelling."""
    offsets, text = string_buffers(names)
    if text[offsets[0] : offsets[-1]].max(initial=0) > 127:
        import pyarrow.compute as pc

        names = pc.replace_substring(_composed(names), "\u00a0", " ")
    return spelled_column(trimmed(names))


def _composed(names: pa.LargeStringArray) -> pa.LargeStringArray:
    """macOS writes an accent apart from its letter."""
    offsets, text = string_buffers(names)
    if unicodedata.is_normalized("NFC", str(text[offsets[0] : offsets[-1]].data, "utf-8")):
        return names
    return strings([unicodedata.normalize("NFC", name) for name in names.to_pylist()])


def trimmed(column: pa.LargeStringArray) -> pa.LargeStringArray:
    """Without the spaces, visible or not, around each text."""
    offsets, text = string_buffers(column)
    if text[offsets[0] : offsets[-1]].view(np.int8).min(initial=127) > ord(" "):
        return column
    for ends in (offsets[:-1], offsets[1:] - 1):
        if (text.take(ends, mode="clip").view(np.int8) <= ord(" ")).any():  # or not ASCII
            import pyarrow.compute as pc

            return pc.utf8_trim(column, SPACES)
    return column


def valid_edges(batch: EventBatch, origin: Array, problems: Problems) -> tuple[EventBatch, Array]:
    """The records that can be used, with their origins. The others join `problems`."""
    batch = replace(batch, source=tidy_names(batch.source), target=tidy_names(batch.target))
    record_of = np.repeat(np.arange(len(batch)), np.diff(batch.first_row))
    if (batch.kind == Kind.DELETE_NODE).any():
        import pyarrow.compute as pc

        deletes_node = to_arrow(batch.kind[record_of] == Kind.DELETE_NODE)
        batch = replace(batch, target=pc.if_else(deletes_node, batch.source, batch.target))
    faults = []
    for end, names in (("source", batch.source), ("target", batch.target)):
        lengths = byte_lengths(names)
        too_long = f"the {end} is longer than {limits.NAME_BYTES} bytes"
        faults += [(record_of[lengths == 0], f"the {end} is empty")]
        faults += [(record_of[lengths > limits.NAME_BYTES], too_long)]
    for name, values in batch.attributes.items():
        faults += [(record_of[np.abs(values) > limits.WEIGHT], f"{quoted(name)} is too large")]
    faults += [
        (record_of[~np.isfinite(batch.weight)], "the weight is not a finite number"),
        (record_of[np.abs(batch.weight) > limits.WEIGHT], f"the weight is over {limits.WEIGHT:g}"),
        (np.flatnonzero(out_of_time(batch.time)), "the time is outside the years 1 to 9999"),
        (
            np.flatnonzero(byte_lengths(batch.id) > limits.NAME_BYTES),
            f"the id is longer than {limits.NAME_BYTES} bytes",
        ),
    ]
    refused: dict[int, str] = {}
    for records, reason in reversed(faults):
        refused.update(dict.fromkeys(records.tolist(), reason))
    return without(batch, origin, refused, problems)


def out_of_time(time: Array) -> Array:
    """Which of these epoch seconds lie outside the years 1 to 9999."""
    return (time < limits.FIRST_TIME) | (time > limits.LAST_TIME)


def without(
    batch: EventBatch, origin: Array, refused: dict[int, str], problems: Problems
) -> tuple[EventBatch, Array]:
    """The batch and its origins, less the `refused` records, whose reasons join `problems`."""
    if not refused:
        return batch, origin
    problems += [(int(origin[record]), reason) for record, reason in sorted(refused.items())]
    kept = np.delete(np.arange(len(batch)), list(refused))
    return batch.take(kept), origin[kept]


def with_rejects(
    batch: EventBatch,
    problems: Problems,
    position: Callable[[int], str],
    excerpt: Callable[[int], str],
) -> EventBatch:
    """The batch with `problems` as its rejects, in the order of the input."""
    in_order = sorted(problems, key=lambda problem: problem[0])
    rejects = tuple(Reject(position(at), reason, excerpt(at)) for at, reason in in_order)
    return replace(batch, rejects=rejects) if rejects else batch


def stop_at_reject(batch: EventBatch) -> None:
    """What `--strict` does."""
    for reject in batch.rejects:
        raise InputError(printable(f"{reject.position}: {reject.reason}"))
