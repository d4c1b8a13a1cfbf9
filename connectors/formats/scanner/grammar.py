"""The kernel: it checks each record against JSON's grammar and the fields, and lists its values."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from connectors.arrays import Array
from connectors.formats.scanner.fields import (
    ARRAY,
    FIRST_MEMBER,
    IGNORED,
    KEY_SIZE,
    KEY_START,
    KINDS,
    OBJECT,
    OTHER,
    QUOTED,
    RECORD,
    REFUSED,
    REQUIRED,
    STOP_MEMBER,
    TEXT,
    WHOLE,
)
from connectors.formats.scanner.tokens import (
    COLON,
    COMMA,
    QUOTE,
    after_spaces,
    byte,
    number,
    text_end,
    token,
    whole_number,
)
from connectors.kernels import lean_kernel, step

_DEEPEST = 16
_FIELD, _VALUE, _CLOSER, _SEEN = range(4)  # of an open container; _SEEN has a bit for each member
_OPENER_TO_CLOSER = ord("}") - ord("{")
_CLOSING_BRACE = ord("}")
_integer: Any = np.int64  # given a bare constant, a step would be compiled once more for it


class Tape(NamedTuple):
    """The values of known fields, in the order of the text. Value 0 stands for a missing one."""

    field: Array  # (values,) uint8
    kind: Array  # (values,) uint16
    bounds: Array  # (values, 2) int64, never falling: without quotes, or only the opening bracket
    number: Array  # (values,) int64: a whole number, or the place after a container's last bracket
    open: Array  # (_DEEPEST, 4) int64: the containers around the place being read

    @classmethod
    def empty(cls, values: int) -> Tape:
        """Room for so many values, of which the first is written."""
        tape = cls(
            np.empty(values, np.uint8),
            np.empty(values, np.uint16),
            np.empty((values, 2), np.int64),
            np.empty(values, np.int64),
            np.empty((_DEEPEST, 4), np.int64),
        )
        tape.field[0] = tape.kind[0] = tape.bounds[0] = 0
        return tape


@lean_kernel
def scan(text: Array, stops: Array, table: Array, keys: Array, tape: Tape, taken: Array) -> int:
    """List the values of the records that fit, mark those in `taken`, and count the values.

    A zero byte follows each record, at its place in `stops`: (records,) int64.
    """
    start, count = _integer(0), _integer(1)
    for record in range(len(stops)):
        stop, after = _record(text, start, table, keys, tape, count)
        taken[record] = stop == stops[record]
        if taken[record]:
            count = after
        start = stops[record] + 1
    return count


@step
def _record(
    text: Array, at: int, table: Array, keys: Array, tape: Tape, count: int
) -> tuple[int, int]:
    """Where the record stops, or -1, and the count of values with its own. One value a turn."""
    open, field, depth = tape.open, _integer(RECORD), -1
    while count < len(tape.field):
        start = after_spaces(text, at)
        kind, at = token(text, start)
        if field != IGNORED:
            kind = _list_value(text, start, at, kind, field, tape, count)
        if not kind & table[field, KINDS]:
            break
        opens = kind & (OBJECT | ARRAY) != 0
        if opens:
            depth += 1
            if depth == _DEEPEST:
                break
            open[depth, _FIELD], open[depth, _SEEN] = field, 0
            open[depth, _VALUE] = count * (field != IGNORED)
            open[depth, _CLOSER] = byte(text, start) + _OPENER_TO_CLOSER
        count += field != IGNORED
        at = after_spaces(text, at)
        while depth >= 0 and byte(text, at) == open[depth, _CLOSER]:
            if table[open[depth, _FIELD], REQUIRED] & ~open[depth, _SEEN]:
                return -1, count
            tape.number[open[depth, _VALUE]] = at + 1
            at, depth, opens = after_spaces(text, at + 1), depth - 1, False
        if depth < 0:
            return at, count
        if not opens:
            if byte(text, at) != COMMA:
                break
            at += 1
        if open[depth, _CLOSER] == _CLOSING_BRACE:
            field, at = _member(text, at, table, keys, open, depth)
        else:
            field = table[open[depth, _FIELD], OTHER]
    return -1, count


@step
def _list_value(
    text: Array, start: int, stop: int, kind: int, field: int, tape: Tape, count: int
) -> int:
    """Returns its kind, with text and quoted numbers told apart."""
    if kind == TEXT:
        start, stop = start + 1, stop - 1
        inner, end = number(text, start)
        if (inner == WHOLE) & (end == stop):
            kind = QUOTED
    if kind & (WHOLE | QUOTED):
        tape.number[count] = whole_number(text, start, stop)
    tape.field[count], tape.kind[count] = field, kind
    tape.bounds[count, 0], tape.bounds[count, 1] = start, stop
    return kind


@step
def _member(
    text: Array, at: int, table: Array, keys: Array, open: Array, depth: int
) -> tuple[int, int]:
    """The field that the key at `at` names, and the place after its colon.

    A key that is malformed or repeated names the field `REFUSED`.
    """
    start = after_spaces(text, at) + 1
    if byte(text, start - 1) != QUOTE:
        return REFUSED, at
    stop = text_end(text, start)
    if byte(text, stop) != QUOTE:
        return REFUSED, at
    colon = after_spaces(text, stop + 1)
    if byte(text, colon) != COLON:
        return REFUSED, at
    owner, size = open[depth, _FIELD], stop - start
    first = table[owner, FIRST_MEMBER]
    for field in range(first, table[owner, STOP_MEMBER]):
        if table[field, KEY_SIZE] == size:
            key, same = table[field, KEY_START], 0
            while same < size and byte(keys, key + same) == byte(text, start + same):
                same += 1
            if same == size:
                seen = open[depth, _SEEN]
                open[depth, _SEEN] |= 1 << (field - first)
                return REFUSED if seen == open[depth, _SEEN] else field, colon + 1
    return table[owner, OTHER], colon + 1
