"""A node or an explorer as the daemon's source."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence

import msgspec

from connectors.events import EventBatch, Reject
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from connectors.sources.chain.follower import Cursor, Follower, Link, OpenServer, Step
from connectors.sources.chain.settings import ChainSettings
from connectors.sources.live import ChainProgress, LiveSource, SavedPosition
from connectors.sources.read_ahead import ReadAhead
from connectors.wording import counted

_GAP_SECONDS = 3600.0  # for which a block that was read only in part stays a problem


class _Position(SavedPosition, frozen=True):
    """It names no server, so another one can go on from it, and it holds no login."""

    magic, place = b"chain", "a chain"

    cursor: Cursor | None = None
    decoder: bytes | None = None


def chain_decoder(
    settings: InputSettings, notify: Callable[[str], None], saved: bytes | None = None
) -> MessageDecoder:
    """A server's records are known by their content, whatever format is set for files."""
    settings = msgspec.structs.replace(settings, format="auto")
    return MessageDecoder(settings, lambda text: _unless_format(text, notify), saved)


def _unless_format(text: str, notify: Callable[[str], None]) -> None:
    if not text.endswith((" blocks", " transactions")):
        notify(text)


class ChainSource(LiveSource):
    """A thread asks the server, a few blocks ahead of the one that polls."""

    def __init__(
        self,
        open_server: OpenServer,
        settings: ChainSettings,
        input_settings: InputSettings,
        position: bytes | None,
        notify: Callable[[str], None],
    ) -> None:
        saved = _Position.decode(position) if position else _Position()
        self._cursor = saved.cursor
        self._decoder = chain_decoder(input_settings, notify, saved.decoder)
        self._block_records = 1.0  # a moving mean
        self._notify, self._gap, self._gap_end = notify, "", 0.0
        self._link = link = Link(notify)
        follower = Follower(open_server(settings, link), settings, link, saved.cursor)
        self._steps = ReadAhead(follower.steps(), link.stop)

    def poll(self, timeout_seconds: float) -> EventBatch:
        """Whole blocks. Raises `InputError` for a wrong URL or login, or blocks that are gone."""
        step = self._steps.next(timeout_seconds)
        if step is None:
            return EventBatch.empty()
        batch = EventBatch.empty()
        if messages := step.messages():
            chain = self._decoder.chain
            decoded, _ = self._decoder.decode(messages, lambda _: _place(step))
            batch = EventBatch.concat([chain.push(decoded), chain.flush()])
        if batch.unresolved:
            inputs = counted(batch.unresolved, "input")
            self._note_gap(f"{_place(step)}: the server does not say who paid {inputs}")
        for block in step.blocks:
            self._block_records += (block.transactions - self._block_records) / 8
        self._cursor = step.cursor
        return batch

    def position(self) -> bytes:
        return _Position(self._cursor, self._decoder.saved()).encode()

    @property
    def connected(self) -> bool:
        return self._cursor is not None and not self._link.problem

    @property
    def problem(self) -> str:
        return self._link.problem or (self._gap if time.monotonic() < self._gap_end else "")

    @property
    def unseen(self) -> str:
        return self._decoder.unseen

    def dead_letter(self, rejects: Sequence[Reject]) -> None:
        """All that a chain holds is valid, so a refused record is a gap in what was read."""
        self._note_gap(f"{rejects[0].position}: {rejects[0].reason}")

    def progress(self) -> ChainProgress | None:
        """None until it is known where reading starts."""
        if (cursor := self._cursor) is None:
            return None
        height, best = cursor.next_height - 1, self._link.best_height
        stamp = cursor.recent[-1].time if cursor.recent else None
        return ChainProgress(height, max(best - height, 0) if best >= 0 else None, stamp)

    def lag(self) -> int:
        """An estimate: the unread blocks, at the size of the last few."""
        progress = self.progress()
        return round((progress.lag_blocks or 0) * self._block_records) if progress else 0

    def close(self) -> None:
        self._steps.close()

    def _note_gap(self, cause: str) -> None:
        self._gap = f"The chain was read only in part, so alerts may be missing ({cause})."
        self._gap_end = time.monotonic() + _GAP_SECONDS
        self._notify(self._gap)


def _place(step: Step) -> str:
    if not step.blocks:
        return "the mempool"
    first, last = step.blocks[0].header.height, step.blocks[-1].header.height
    return f"block {first}" if first == last else f"blocks {first} to {last}"
