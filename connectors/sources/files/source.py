"""Files, folders, standard input, tables in memory or an archive as a source."""

from __future__ import annotations

import threading
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain
from typing import Any, Literal, TypeVar

import msgspec
import numpy as np

from connectors.archive.reading import Archive
from connectors.errors import InputError
from connectors.events import EventBatch, Kind
from connectors.formats.chain.order import ChainOrder
from connectors.formats.chain.spending import UNRESOLVED_INPUTS
from connectors.formats.context import InputContext
from connectors.formats.messages import encoded
from connectors.formats.settings import InputSettings
from connectors.sources.files.archived import announce, archive_among, batches_in, parts_within
from connectors.sources.files.decoding import Decoding, list_files
from connectors.sources.files.ordering import OutOfOrderError, TimeOrder
from connectors.sources.files.signers import with_signers_shared
from connectors.sources.read_ahead import ReadAhead
from connectors.span import Span
from connectors.wording import counted

T = TypeVar("T")
Paths = Sequence[Any]  # paths, and tables in memory
Order = Literal["time", "assume_sorted", "file"]

_VERSION = 2
_POLL_SECONDS = 0.2
_CHANGED = (
    "the input is not the one that the saved position came from: it may only grow at its end. "
    "Give the same files and input settings, or start with an empty state folder"
)
# What `--since` and `--until` choose among. News of a node or of the chain holds at any time.
_TIMED = (
    *(Kind.TRANSFER, Kind.TRANSACTION, Kind.RELAYED, Kind.COINJOIN),
    *(Kind.DELETE, Kind.DELETE_NODE, Kind.RETRACT, Kind.UPSERT),
)


class _Position(msgspec.Struct, frozen=True):
    """How much was handed on. The same files give the same records, so a restart skips as many."""

    version: int
    sorted: bool = False  # whether the source sorted everything before it began
    records: int = 0
    rejects: int = 0
    unresolved: int = 0
    last_record: int = 0  # its checksum
    before: _Position | None = None  # a version 1 position, counted before chains were ordered


class FileSource:
    """Reads ahead on a thread, from the moment it is made.

    In "time" order everything is decoded and sorted before the first record is handed on. The
    order "assume_sorted" is for `read_in_time_order`.
    """

    def __init__(
        self,
        paths: Paths,
        settings: InputSettings,
        *,
        position: bytes | None = None,
        order: Order = "time",
        notify: Callable[[str], None],
    ) -> None:
        archive, stop = archive_among(paths), threading.Event()
        files = [] if archive else list_files(paths)
        rereadable = all(file.size is not None for file in files)
        context = InputContext(settings, notify)
        self._settings, self._notify, self._context = settings, notify, context
        self._decoding = Decoding(files, context, live=order == "file", stopped=stop.is_set)
        start = _Position(_VERSION, sorted=order == "time")
        self._position = _loaded(position) if position and rereadable else start
        self._order = None
        if order != "file":
            self._order = TimeOrder(
                assume_sorted=order == "assume_sorted" and rereadable,
                notify=notify,
                by_time_alone=self._position.before is not None,
            )
        self._batch, self._start = EventBatch.empty(), 0
        self._progress = (0.0, 0.0)  # before and after `_batch`
        at = self._position
        self._ahead = ReadAhead(self._archived(archive, at) if archive else self._batches(at), stop)

    def poll(self, timeout_seconds: float) -> EventBatch | None:
        """The next batch: empty if none was ready in time, None after the last."""
        if self._start < len(self._batch):
            batch = self._batch.slice(self._start, self._start + self._settings.batch_records)
        else:
            try:
                ahead = self._ahead.next(timeout_seconds)
            except StopIteration:
                self._progress = (1.0, 1.0)
                return None
            if ahead is None:
                return EventBatch.empty()
            decoded, self._start = ahead[0], 0
            self._batch, self._progress = decoded, (self._progress[1], ahead[1])
            batch = decoded.slice(0, self._settings.batch_records)
            batch = replace(batch, rejects=decoded.rejects, unresolved=decoded.unresolved)
        self._start += len(batch)
        self._position = _after(self._position, batch)
        return batch

    def __iter__(self) -> Iterator[EventBatch]:
        """The batches still to come. While none is ready an empty one comes now and then."""
        return iter(lambda: self.poll(_POLL_SECONDS), None)

    def position(self) -> bytes:
        """Bytes from which a new source goes on right after the last batch returned."""
        return msgspec.json.encode(self._position)

    def progress(self) -> float:
        """From 0 to 1. A pipe's stays at 0 until it ends."""
        before, after = self._progress
        share = self._start / len(self._batch) if len(self._batch) else 1.0
        return before + share * max(after - before, 0.0)

    def close(self) -> None:
        self._ahead.close()

    def _batches(self, position: _Position) -> Generator[tuple[EventBatch, float], None, None]:
        order, decoding = self._order, self._decoding
        batches = (
            with_signers_shared(order.batches(decoding)) if order else chain.from_iterable(decoding)
        )
        chain_order = ChainOrder(self._settings, self._notify, is_sorted=True)
        if position.before:
            batches = map(_without_headers, batches)
            batches = _passing_over(batches, position.before, chain_order.spending.settle)
        batches = self._in_chain_order(batches, chain_order)
        for batch in _passing_over(_within(self._settings.span, batches, self._notify), position):
            yield batch, order.progress(decoding.progress()) if order else decoding.progress()

    def _archived(
        self, archive: Archive, position: _Position
    ) -> Generator[tuple[EventBatch, float], None, None]:
        announce(archive, self._settings, self._notify)
        span, done = self._settings.span, 0
        parts = parts_within(archive, span)

        def batches() -> Iterator[EventBatch]:
            nonlocal done
            for part in parts:
                done += 1
                yield from (only_within(span, batch) for batch in batches_in(archive, part))

        for batch in _passing_over(batches(), position):
            yield batch, done / len(parts)

    def _in_chain_order(
        self, batches: Iterator[EventBatch], order: ChainOrder
    ) -> Iterator[EventBatch]:
        for batch in batches:
            yield order.push(batch)
            if self._context.live and order.waiting:  # the rest of a block may be long in coming
                yield order.flush()
        yield order.flush()
        if order.unresolved:
            self._notify(f"{order.unresolved:,} {UNRESOLVED_INPUTS}")
        if left := order.held_records + order.unconfirmed:
            self._notify(f"{left:,} records with too few confirmations are left out")


def read_in_time_order(
    paths: Paths,
    settings: InputSettings,
    notify: Callable[[str], None],
    consume: Callable[[FileSource], T],
    position: bytes | None = None,
) -> T:
    """Call `consume`, which must start afresh and let exceptions through, once or twice.

    A sorted log streams through with no temporary file. If one turns out late to be unsorted, the
    first call is abandoned, and the second gets a source that sorts. Only the first call's source
    starts from `position`.
    """
    said: set[str] = set()

    def notify_once(text: str) -> None:
        if text not in said:
            said.add(text)
            notify(text)

    order: Order = "time" if position and _loaded(position).sorted else "assume_sorted"
    first = FileSource(paths, settings, position=position, order=order, notify=notify_once)
    try:
        with closing(first):
            return consume(first)
    except OutOfOrderError:
        notify("the input is not in time order; starting again to sort it")
    with closing(FileSource(paths, settings, notify=notify_once)) as source:
        return consume(source)


def messages_of(
    paths: Sequence[str], settings: InputSettings, notify: Callable[[str], None]
) -> Iterator[tuple[bytes, float]]:
    """A log in time order, as edge events and Esplora transactions with their inputs resolved."""
    first, refused = None, 0
    with closing(FileSource(paths, settings, notify=notify)) as source:
        for batch in source:
            first, refused = first or next(iter(batch.rejects), None), refused + len(batch.rejects)
            yield from zip(encoded(batch), batch.time.tolist(), strict=True)
    if first:
        notify(f"{refused:,} rejected and not sent; the first is {first.position}: {first.reason}")


def _loaded(data: bytes) -> _Position:
    try:
        position = msgspec.json.decode(data, type=_Position)
    except msgspec.DecodeError:
        raise InputError(
            "the saved position is not one in files; use another state folder"
        ) from None
    if position.version == 1:
        return _Position(_VERSION, position.sorted, before=position)
    if position.version != _VERSION:
        raise InputError("the saved position in the files is from a later streamd")
    return position


def _after(position: _Position, batch: EventBatch) -> _Position:
    return msgspec.structs.replace(
        position,
        records=position.records + len(batch),
        rejects=position.rejects + len(batch.rejects),
        unresolved=position.unresolved + batch.unresolved,
        last_record=_checksum(batch, len(batch) - 1) if len(batch) else position.last_record,
    )


def _checksum(batch: EventBatch, record: int) -> int:
    row = int(batch.first_row[record])
    texts = [batch.id[record].as_py()]
    if row < batch.first_row[record + 1]:
        texts += [batch.source[row].as_py(), batch.target[row].as_py(), batch.weight[row].hex()]
    return zlib.crc32("\0".join(texts).encode(), zlib.crc32(batch.time[record].hex().encode()))


def only_within(span: Span, batch: EventBatch) -> EventBatch:
    """The batch without its records outside the span. Those that have no time stay."""
    dropped = np.isin(batch.kind, _TIMED) & ((batch.time < span.since) | (batch.time > span.until))
    if not dropped.any():
        return batch
    kept = batch.take(np.flatnonzero(~dropped))
    return replace(kept, rejects=batch.rejects, unresolved=batch.unresolved)


def _within(
    span: Span, batches: Iterator[EventBatch], notify: Callable[[str], None]
) -> Iterator[EventBatch]:
    """`only_within` for each batch, and at the end a note of what it left out."""
    if span == Span():
        yield from batches
        return
    outside = untimed = 0
    for batch in batches:
        kept = only_within(span, batch)
        outside += len(batch) - len(kept)
        untimed += int((np.isin(batch.kind, _TIMED) & np.isnan(batch.time)).sum())
        yield kept
    notify(f"left out {counted(outside, 'record')} outside the span of --since and --until")
    if untimed:
        notify(f"kept {counted(untimed, 'record')} without a time, which no span can leave out")


def _without_headers(batch: EventBatch) -> EventBatch:
    return replace(batch.take(np.flatnonzero(~Kind.is_header(batch.kind))), rejects=batch.rejects)


def _passing_over(
    batches: Iterator[EventBatch],
    position: _Position,
    settle: Callable[[EventBatch], EventBatch] | None = None,
) -> Iterator[EventBatch]:
    """What comes after `position`. What comes before goes through `settle`, to be remembered."""
    records, rejects, unresolved = position.records, position.rejects, position.unresolved
    for batch in batches:
        if settle and records:
            settle(batch)
        if 0 < records <= len(batch):
            last = batch.slice(records - 1, records)
            if _checksum(settle(last) if settle else last, 0) != position.last_record:
                raise InputError(_CHANGED)
        rest = replace(
            batch.slice(min(records, len(batch)), len(batch)),
            rejects=batch.rejects[rejects:],
            unresolved=max(batch.unresolved - unresolved, 0),
        )
        records, rejects = max(records - len(batch), 0), max(rejects - len(batch.rejects), 0)
        unresolved = max(unresolved - batch.unresolved, 0)
        yield rest
    if records:
        raise InputError(_CHANGED)
