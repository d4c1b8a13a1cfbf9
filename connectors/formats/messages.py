"""Kafka messages to batches, and a log to Kafka messages."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import msgspec

from connectors.arrays import Array
from connectors.assets import split
from connectors.errors import InputError
from connectors.events import ATTRIBUTE_PREFIX, EventBatch, Kind, transaction_in
from connectors.formats.avro import AvroMessages, Headers
from connectors.formats.bitcoin.encoding import transaction_encoder
from connectors.formats.chain.forks import Candidate, Forks
from connectors.formats.chain.order import ChainOrder, SavedChain
from connectors.formats.chain.spending import SavedOutputs, SavedSpending
from connectors.formats.checks import stop_at_reject, with_rejects
from connectors.formats.context import InputContext
from connectors.formats.json.changes import Message, SavedTables
from connectors.formats.json.records import JsonRecords
from connectors.formats.naming import Asset
from connectors.formats.problems import Problems, excerpt
from connectors.formats.settings import InputSettings

_VERSION = 2
_REGISTRY_PREFIX_BYTES = 5  # a zero, then the schema's id
_OPS = {Kind.DELETE: "delete", Kind.DELETE_NODE: "delete_node", Kind.RETRACT: "retract"}
_CONVERT = "streamd reads JSON, and Avro in the framing of a Schema Registry"


class _Versioned(msgspec.Struct, array_like=True):
    version: int


class _Saved(_Versioned):
    chain: SavedChain
    main_asset: str = ""
    tables: SavedTables | None = None
    first_chain: str = ""
    assets: list[Asset] = []


class _SavedFirst(_Versioned):
    """Version 1 knew the blocks that it held for their confirmations, and no others."""

    outputs: SavedOutputs
    blocks: tuple[int, list[int], list[tuple[int, int, bytes]]]  # tip, replaced, held

    def chain(self) -> SavedChain:
        tip, _, held = self.blocks
        candidates = {height: [Candidate(key)] for height, key, _ in held if key}
        forks = Forks(candidates, {height: key for height, key, _ in held})
        blocks = [(height, key, 0, records) for height, key, records in held]
        return SavedChain(SavedSpending(self.outputs), forks, tip, blocks, {}, [*forks.standing])


class MessageDecoder:
    """A message is one JSON record of any format, or an array of them.

    Once partitions are merged, their records go through `chain`, which is saved with the decoder.
    """

    def __init__(
        self, settings: InputSettings, notify: Callable[[str], None], saved: bytes | None = None
    ) -> None:
        self._context = InputContext(settings, notify, name="messages", streaming=True)
        self._records = JsonRecords(self._context)
        self.chain = ChainOrder(settings, self._context.note)
        self._avro = AvroMessages(settings) if settings.schema_registry else None
        if saved:
            self._load(saved)

    def decode(
        self,
        values: Sequence[bytes | None],
        position: Callable[[int], str],
        *,
        partition: str = "",
        keys: Sequence[bytes | None] = (),
        headers: Sequence[Headers] = (),
    ) -> tuple[EventBatch, Array]:
        """The batch, and the index in `values` of the message that gave each of its records.

        `keys` and `headers` are empty, or have an entry for each value.
        Raises `OSError`, having changed nothing, while the Schema Registry cannot be asked.
        """
        problems: Problems = []
        refused: Problems = []
        texts = values
        if self._avro:
            texts = self._avro.values_as_json(values, headers, refused)
            keys = self._avro.keys_as_json(keys, headers)

        def message(at: int) -> Message:
            key = keys[at] if keys else None
            return Message(key and _unframed(key), partition)

        batch, origin = self._records.decode(texts, problems, _unframed, message)
        problems = refused + [(at, _foreign(texts[at] or b"{") or why) for at, why in problems]
        batch = with_rejects(batch, problems, position, lambda at: excerpt(values[at] or b""))
        if self._context.settings.strict:
            stop_at_reject(batch)
        return batch, origin

    @property
    def unseen(self) -> str:
        """A sentence, if the latest messages are known to leave out a kind of payment."""
        return self._records.evm.unseen

    def saved(self) -> bytes:
        """Versioned bytes from which a new decoder goes on as this one would."""
        assets = self._context.assets
        return msgspec.msgpack.encode(
            _Saved(
                _VERSION,
                self.chain.saved(),
                assets.main,
                self._records.changes.tables,
                assets.first_chain,
                assets.seen(),
            )
        )

    def _load(self, data: bytes) -> None:
        changes = self._records.changes
        changes.tables = SavedTables(has_unkeyed_rows=True)  # unless the state says otherwise
        try:
            version = msgspec.msgpack.decode(data, type=_Versioned).version
            if version == _VERSION:
                saved = msgspec.msgpack.decode(data, type=_Saved)
                changes.tables = saved.tables or changes.tables
                self._context.assets.restore(saved.main_asset, saved.first_chain, saved.assets)
                return self.chain.load(saved.chain)
            if version == 1:
                return self.chain.load(msgspec.msgpack.decode(data, type=_SavedFirst).chain())
        except msgspec.DecodeError:
            pass
        raise InputError("the decoder's saved state is damaged or from a later streamd")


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
        return "the message is Avro or Protobuf from a Schema Registry; set input.schema_registry"
    if any(byte < 0x20 and byte not in b"\t\r\n" for byte in value[:200]):
        return f"the message is binary, perhaps Avro or Protobuf; {_CONVERT}"
    return None


def encoded(batch: EventBatch) -> Iterator[bytes]:
    """A message for each record, which decodes to that record again."""
    transaction = batch.coins and transaction_encoder(batch, batch.coins)
    on_chain = (batch.is_transaction() | Kind.is_header(batch.kind)).tolist()
    source, target = batch.source.to_pylist(), batch.target.to_pylist()
    weight, first = batch.weight.tolist(), batch.first_row.tolist()
    transactions = batch.transaction_ids()
    attributes = {name: values.tolist() for name, values in batch.attributes.items()}
    columns = batch.kind.tolist(), batch.time.tolist(), batch.id.to_pylist(), first, first[1:]
    for record, (kind, time, id, row, stop) in enumerate(zip(*columns, strict=False)):
        if transaction and on_chain[record]:
            yield transaction(record)
            continue
        event: dict[str, object]
        if kind == Kind.ERASE:
            event, values = {"__op": "d"}, {}
        elif kind == Kind.ATTRIBUTES:
            values = {target[r].removeprefix(ATTRIBUTE_PREFIX): weight[r] for r in range(row, stop)}
            event = {"node": source[row]}
        else:
            values = {name: v[row] for name, v in attributes.items() if not math.isnan(v[row])}
            event = {"source": source[row], "target": target[row], "weight": weight[row]}
        if not math.isnan(time):
            event["time"] = time
        optional: dict[str, object] = {"id": id, "op": _OPS.get(kind), "attributes": values}
        if kind == Kind.TRANSFER or (kind == Kind.UPSERT and not values):
            asset = split(source[row], batch.assets)[1]
            unit = batch.assets.get(asset) if asset else batch.unit
            optional["asset_units"] = unit and {asset: unit}
        if kind in (Kind.TRANSFER, Kind.UPSERT) and transactions[record] != transaction_in(id):
            is_plain = kind == Kind.TRANSFER and (not values or optional["asset_units"])
            optional["in_transaction" if is_plain else "transaction"] = transactions[record]
        if kind == Kind.UPSERT:
            event["__op"] = "u"
        yield msgspec.json.encode(event | {name: v for name, v in optional.items() if v})
