"""Following a server's best chain by parent hash, through forks and outages."""

from __future__ import annotations

import math
import threading
from bisect import bisect_left
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import msgspec

from connectors.backoff import Backoff
from connectors.errors import InputError
from connectors.http import UnreachableError
from connectors.sources.chain.server import Block, ChainServer, Header, RefusedError, Tip
from connectors.sources.chain.settings import ChainSettings

_KEPT_HEADERS = 200  # in a deeper fork, the older headers are asked of the server
_DEEPEST_FORK = 10_000
_REPLACED_AT_ONCE = 10
_UNCONFIRMED_AT_ONCE = 200  # then the tip is looked at again
_LONGEST_RETRY_SECONDS = 5.0
_TOLERATED_BLOCKS_BEHIND = 2
_CONNECTING = "Connecting to the source."


class Cursor(msgspec.Struct, frozen=True):
    """How far a chain has been read."""

    next_height: int
    recent: tuple[Header, ...] = ()  # the last blocks read, each the parent of the next
    whole: bool = True  # False if the last of them may have been passed on only in part

    def after(self, header: Header) -> Cursor:
        """With one more block read."""
        return Cursor(header.height + 1, (*self.recent[1 - _KEPT_HEADERS :], header))


class Step(NamedTuple):
    """What to pass on, in the order of these fields, and where that leaves the reader."""

    cursor: Cursor
    left: tuple[Header, ...] = ()  # blocks that are no longer in the chain, highest first
    blocks: tuple[Block, ...] = ()
    unconfirmed: tuple[bytes, ...] = ()

    def messages(self) -> list[bytes]:
        """All of it as JSON records."""
        left = [header.message(confirmations=-1) for header in self.left]
        return [*left, *(m for block in self.blocks for m in block.messages), *self.unconfirmed]


class Link:
    """The state of the connection to a server. One thread reports, and any may read."""

    def __init__(self, notify: Callable[[str], None]) -> None:
        self.problem = _CONNECTING  # a sentence; empty while all is well
        self.best_height = -1  # of the highest block that the server knows of
        self.stop = threading.Event()
        self.notify = notify

    def report(self, problem: str) -> None:
        """Set the problem, and tell of it unless only its figures have changed."""
        before, self.problem = self.problem, problem and f"{problem[0].upper()}{problem[1:]}."
        if _words(before) != _words(self.problem) and not self.stop.is_set():
            if problem:
                self.notify(f"{problem}; waiting for it")
            elif before != _CONNECTING:
                self.notify("the source is ready again")


OpenServer = Callable[[Any, Link], ChainServer]


class Follower:
    """Turns a server into steps. It waits out whatever waiting can mend."""

    def __init__(
        self, server: ChainServer, settings: ChainSettings, link: Link, cursor: Cursor | None
    ) -> None:
        self._server, self._settings, self._link, self._cursor = server, settings, link, cursor
        self._name = settings.description
        # Once a server has answered as it should, in this run or an earlier one, a refusal is
        # more likely a proxy's or a restart's than a wrong setting, and is waited out.
        self._accepted = cursor is not None
        self._sent: set[str] = set()  # ids in the mempool that have been passed on
        self._unsent: list[str] = []  # and those that are still to be

    def steps(self) -> Generator[Step, None, None]:
        """Until `link.stop`. Raises `InputError` for a wrong URL or login, or missing blocks."""
        backoff, poll_seconds = Backoff(0.1, _LONGEST_RETRY_SECONDS), self._settings.poll_seconds
        with closing(self._server):
            while not self._link.stop.is_set():
                try:
                    for step in self._catch_up():
                        self._cursor = step.cursor
                        backoff.succeeded()
                        yield step
                    wait = 0.0 if self._unsent else poll_seconds
                except OSError as error:
                    if isinstance(error, RefusedError) and not self._accepted:
                        raise InputError(str(error)) from None
                    never = not self._accepted and isinstance(error, UnreachableError)
                    self._link.report(f"{error}{' (is the URL right?)' if never else ''}")
                    wait = max(backoff.failed(error), poll_seconds)
                self._link.stop.wait(wait)

    def _catch_up(self) -> Iterator[Step]:
        tip, link = self._server.tip(), self._link
        self._accepted, link.best_height = True, max(tip.height, tip.known_height)
        if tip.syncing:
            raise OSError(
                f"{self._name} is still syncing, at block {tip.height:,} of {link.best_height:,}"
            )
        cursor, start = self._cursor, self._settings.from_height or 0
        # Until a block has been read, a later start may be named, as after meeting a pruned one.
        if cursor is None or (not cursor.recent and start > cursor.next_height):
            cursor = Cursor(self._first_height(tip))
            link.report("")
            yield Step(cursor)
        step = self._leave_fork(cursor, tip)
        if step.left:
            self._sent.clear()  # what those blocks held may be back in the mempool
        # The new branch is passed on in one step with the blocks that it replaces. Otherwise a
        # payment that is in both would seem undone for a moment.
        replacing = min(len(step.left) + 1, _REPLACED_AT_ONCE) if step.left else 0
        while step.cursor.next_height <= tip.height and not link.stop.is_set():
            step = self._extended(step, tip)
            if len(step.blocks) >= replacing:
                link.report("")
                yield step
                step, replacing = Step(step.cursor), 0
        if self._settings.mempool:
            step = step._replace(unconfirmed=self._new_unconfirmed())
        link.report("")
        if step != Step(self._cursor or cursor):
            yield step

    def _extended(self, step: Step, tip: Tip) -> Step:
        """With at least one more block."""
        cursor, blocks = step.cursor, list(step.blocks)
        for block in self._server.blocks(cursor.next_height, tip.height):
            is_child = not cursor.recent or block.header.parent == cursor.recent[-1].hash
            if not is_child or block.header.height != cursor.next_height:
                break
            blocks.append(block)
            cursor = cursor.after(block.header)
        if cursor is step.cursor:
            raise OSError(f"{self._name} is changing its chain at block {cursor.next_height:,}")
        return Step(cursor, step.left, tuple(blocks))

    def _first_height(self, tip: Tip) -> int:
        height, look_back = self._settings.from_height, self._settings.look_back
        if height is not None:
            if height > tip.height + 1:
                raise InputError(
                    f"--from-height {height} is past the tip of {self._name}, block {tip.height:,}"
                )
            return height
        if look_back is None or math.isinf(look_back):
            return 0
        # Where a chain's stamps can run backwards, the search may be off by as much.
        since = self._header(tip.hash).time - look_back

        def is_recent(height: int) -> bool:
            return self._header(self._server.hash_at(height)).time >= since

        span = 1
        while span <= tip.height and is_recent(tip.height - span):
            span *= 2
        lowest = max(tip.height - span, 0)
        return bisect_left(range(tip.height), True, lowest, key=is_recent)

    def _header(self, block_hash: str) -> Header:
        if (header := self._server.header(block_hash)) is None:
            raise OSError(f"{self._name} does not know a block of its own chain")
        return header

    def _leave_fork(self, cursor: Cursor, tip: Tip) -> Step:
        """The step back to the last block read that is still in the server's chain."""
        kept = list(cursor.recent)
        left: list[Header] = []
        if not kept:
            return Step(cursor)
        height, block_hash = kept[-1].height, kept[-1].hash
        if height > tip.height and self._is_behind(cursor, tip):
            if height - tip.height <= _TOLERATED_BLOCKS_BEHIND:
                return Step(cursor)
            raise OSError(
                f"{self._name} is at block {tip.height:,}, and streamd has read to {height:,} "
                "(if it has another chain, use another state folder or topic)"
            )
        while height >= 0 and (height > tip.height or block_hash != self._hash_at(height, tip)):
            header = kept.pop() if kept else self._server.header(block_hash)
            if header is None or height == 0 or len(left) == _DEEPEST_FORK:
                raise InputError(
                    f"the chain of {self._name} holds none of the last {len(left) or 1:,} blocks "
                    "that streamd read; for another chain, use another state folder or topic"
                )
            left.append(header)
            height, block_hash = height - 1, header.parent
        if not (left or cursor.whole):
            return Step(Cursor(height, tuple(kept[:-1])))
        return Step(Cursor(height + 1, tuple(kept)), tuple(left))

    def _is_behind(self, cursor: Cursor, tip: Tip) -> bool:
        """Whether a server with a shorter chain may yet come to the blocks that were read."""
        forked = any(it.height == tip.height and it.hash != tip.hash for it in cursor.recent)
        return not (forked or self._server.has_dropped(cursor.recent[-1].hash))

    def _hash_at(self, height: int, tip: Tip) -> str:
        return tip.hash if height == tip.height else self._server.hash_at(height)

    def _new_unconfirmed(self) -> tuple[bytes, ...]:
        if not self._unsent:
            ids = self._server.mempool_ids()
            self._sent.intersection_update(ids)
            self._unsent = [id for id in ids if id not in self._sent]
        ids = self._unsent[:_UNCONFIRMED_AT_ONCE]
        messages = self._server.unconfirmed(ids)
        self._sent.update(ids)
        del self._unsent[: len(ids)]
        return tuple(messages)


def _words(text: str) -> str:
    return "".join(filter(str.isalpha, text))
