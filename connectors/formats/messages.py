"""Kafka messages to batches, and a log to Kafka messages."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import msgspec
import numpy as np

from connectors.arrays import Array, strings
from connectors.errors import InputError
from connectors.events import ATTRIBUTE_PREFIX, EventBatch, Kind
from connectors.formats.bitcoin import esplora
from connectors.formats.bitcoin.outputs import SavedOutputs
from connectors.formats.bitcoin.reader import BitcoinReader, Columns
from connectors.formats.bitcoin.records import Transaction
from connectors.formats.checks import stop_at_reject, with_rejects
from connectors.formats.confirmations import Confirmations, SavedBlocks
from connectors.formats.context import InputContext
from connectors.formats.json.records import JsonRecords
from connectors.formats.problems import Problems, excerpt
from connectors.formats.settings import InputSettings

_VERSION = 1
_REGISTRY_PREFIX_BYTES = 5  # a zero, then the schema's id
_OPS = {Kind.DELETE: "delete", Kind.DELETE_NODE: "delete_node"}
_CONVERT = "streamd reads JSON, so give the producer or connector a JSON serializer"


class _Saved(msgspec.Struct, array_like=True):
    version: int
    outputs: SavedOutputs
    blocks: SavedBlocks


class MessageDecoder:
    """A message is one JSON record of any format, or an array of them."""

    def __init__(
        self, settings: InputSettings, notify: Callable[[str], None], saved: bytes | None = None
    ) -> None:
        self._context = InputContext(settings, notify, name="messages", streaming=True)
        self._records = JsonRecords(self._context)
        self._confirmations = Confirmations(settings.confirmations)
        if saved:
            self._load(saved)

    def decode(
        self, values: Sequence[bytes | None], position: Callable[[int], str]
    ) -> tuple[EventBatch, Array]:
        """The batch, and the index in `values` of the message that gave each of its records."""
        problems: Problems = []
        batch, origin = self._records.decode(values, problems, _unframed)
        problems = [(at, _foreign(values[at] or b"") or reason) for at, reason in problems]
        batch = with_rejects(batch, problems, position, lambda at: excerpt(values[at] or b""))
        if self._context.settings.strict:
            stop_at_reject(batch)
        if batch.unresolved:
            self._context.note_unresolved("some")
        return self._confirmations.pass_on(batch, origin)

    def saved(self) -> bytes:
        """Versioned bytes from which a new decoder goes on as this one would."""
        outputs = self._context.bitcoin.outputs.saved()
        return msgspec.msgpack.encode(_Saved(_VERSION, outputs, self._confirmations.saved()))

    def _load(self, data: bytes) -> None:
        try:
            saved = msgspec.msgpack.decode(data, type=_Saved)
        except msgspec.DecodeError:
            saved = None
        if saved is None or saved.version != _VERSION:
            raise InputError("the decoder's saved state is damaged or from a later streamd")
        self._context.bitcoin.outputs.load(saved.outputs)
        self._confirmations.load(saved.blocks)


def _unframed(value: bytes) -> bytes:
    framed = value[0] == 0 and value[_REGISTRY_PREFIX_BYTES:][:1] in (b"{", b"[")
    return value[_REGISTRY_PREFIX_BYTES:] if framed else value


def _foreign(value: bytes) -> str | None:
    """What a message that is not JSON seems to be."""
    if value.startswith((b"Obj\x01", b"\xc3\x01")):
        return f"the message is Avro; {_CONVERT}"
    if _unframed(value).lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"{", b"[")):
        return None
    if value[0] == 0:
        return f"the message is Avro or Protobuf from a Schema Registry; {_CONVERT}"
    if any(byte < 0x20 and byte not in b"\t\r\n" for byte in value[:200]):
        return f"the message is binary, perhaps Avro or Protobuf; {_CONVERT}"
    return None


def messages_of(
    paths: Sequence[str], settings: InputSettings, notify: Callable[[str], None]
) -> Iterator[tuple[bytes, float]]:
    """A log in time order, as edge events and Esplora transactions with their inputs resolved."""
    from connectors.sources.files.source import FileSource

    reader = _EncodingReader(settings.remembered_outputs)
    source = FileSource(paths, settings, notify=notify, bitcoin=reader)
    first, refused = None, 0
    try:
        while (batch := source.poll(1.0)) is not None:
            first, refused = first or next(iter(batch.rejects), None), refused + len(batch.rejects)
            yield from zip(_encoded(batch), batch.time.tolist(), strict=True)
    finally:
        source.close()
    if first:
        notify(f"{refused:,} rejected and not sent; the first is {first.position}: {first.reason}")


class _EncodingReader(BitcoinReader):
    """Gives each transaction no rows, and its message in place of its id, to be sorted with it."""

    def batch(self, transactions: list[Transaction], columns: Columns) -> EventBatch:
        rows, messages = EventBatch.empty(), [esplora.encode(t).decode() for t in transactions]
        return replace(
            super().batch(transactions, columns),
            id=strings(messages),
            first_row=np.zeros(len(messages) + 1, np.int64),
            source=rows.source,
            target=rows.target,
            weight=rows.weight,
        )


def _encoded(batch: EventBatch) -> Iterator[bytes]:
    source, target = batch.source.to_pylist(), batch.target.to_pylist()
    weight, first = batch.weight.tolist(), batch.first_row.tolist()
    attributes = {name: values.tolist() for name, values in batch.attributes.items()}
    columns = batch.kind.tolist(), batch.time.tolist(), batch.id.to_pylist(), first, first[1:]
    for kind, time, id, row, stop in zip(*columns, strict=False):
        if row == stop:
            yield id.encode()
            continue
        event: dict[str, object]
        if kind == Kind.ATTRIBUTES:
            values = {target[r].removeprefix(ATTRIBUTE_PREFIX): weight[r] for r in range(row, stop)}
            event = {"node": source[row]}
        else:
            values = {name: v[row] for name, v in attributes.items() if not math.isnan(v[row])}
            event = {"source": source[row], "target": target[row], "weight": weight[row]}
        if not math.isnan(time):
            event["time"] = time
        optional = {"id": id, "op": _OPS.get(kind), "attributes": values}
        yield msgspec.json.encode(event | {name: v for name, v in optional.items() if v})
