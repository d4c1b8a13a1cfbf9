"""A value that is too large for one message, as several in a row in one partition."""

from __future__ import annotations

import re
from collections.abc import Iterator

import msgspec

from connectors.brokers.interface import MESSAGE_BYTES

_PREFIX = b"streamd-part "
_HEADER = re.compile(rb"streamd-part ([0-9]{1,4})/([0-9]{1,4})\n")
_MOST_PARTS = 300


def parts_of(value: bytes) -> Iterator[bytes]:
    """The value itself if it fits; else its pieces, each behind a line `streamd-part 2/3`."""
    if len(value) <= MESSAGE_BYTES:
        yield value
        return
    starts = range(0, len(value), MESSAGE_BYTES)
    for number, start in enumerate(starts, 1):
        yield b"%s%d/%d\n%s" % (_PREFIX, number, len(starts), value[start : start + MESSAGE_BYTES])


class Joiner(msgspec.Struct):
    """Puts the parts of one partition together again. Other messages may come between them."""

    pieces: list[bytes] = []
    expected: int = 0

    def join(self, values: list[bytes | None]) -> list[int]:
        """Replace each last part by its whole value, and the other parts by None.

        Returns the indices at which a value turned out to lack parts.
        """
        # A first part is always full, so small messages need no second look.
        if not self.pieces and max(map(len, filter(None, values)), default=0) <= MESSAGE_BYTES:
            return []
        broken = []
        for index, value in enumerate(values):
            if not (value and (header := _HEADER.match(value))):
                continue
            number, count = map(int, header.groups())
            follows = (number, count) == (len(self.pieces) + 1, self.expected)
            begins = number == 1 and count <= _MOST_PARTS
            if not follows and (self.pieces or not begins):
                broken.append(index)
                self.pieces = []
            values[index] = None
            if follows or begins:
                self.expected = count
                self.pieces.append(value[header.end() :])
            if self.pieces and len(self.pieces) == self.expected:
                values[index], self.pieces = b"".join(self.pieces), []
        return broken
