"""The steps that pass over one JSON token. Each stops at a zero byte, so none checks its bounds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from connectors.arrays import Array
from connectors.formats.scanner.fields import (
    ARRAY,
    DECIMAL,
    FALSE,
    INTEGER,
    NULL,
    OBJECT,
    TEXT,
    TRUE,
    WHOLE,
    WHOLE_DIGITS,
)
from connectors.kernels import step

STRIDE = 32  # bytes looked at together; as many must follow the last record
QUOTE, COMMA, COLON = b'",:'
_SPACE, _TAB, _RETURN, _NEWLINE, _BRACE, _BRACKET, _BACKSLASH = b" \t\r\n{[\\"
_ZERO, _NINE, _MINUS, _PLUS, _POINT, _EXPONENT, _LOWER_CASE = b"09-+.e "
_NULL, _TRUE, _FALSE = (int.from_bytes(word, "little") for word in (b"null", b"true", b"false"))
# A number within these is far from the ends of a float's range, where msgspec refuses it.
_NUMBER_BYTES, _EXPONENT_DIGITS = 40, 2


def _plain_bytes(typing_context: Any, text: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), STRIDE)
        data = context.make_array(text)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())
        loaded = builder.load(address, align=1)
        quote, backslash, unprintable = (
            builder.icmp_signed(test, loaded, vector([byte] * STRIDE))
            for test, byte in (("==", QUOTE), ("==", _BACKSLASH), ("<", _SPACE))
        )
        stops = builder.or_(builder.or_(quote, backslash), unprintable)
        count = builder.cttz(builder.bitcast(stops, ir.IntType(STRIDE)), ir.IntType(1)(0))
        return builder.zext(count, ir.IntType(64))

    return numba.int64(text, numba.int64), generate


# How many of the next STRIDE bytes come before a quote, a backslash, or one that is not ASCII text.
plain_bytes: Callable[[Array, int], int] = cast(Any, intrinsic)(_plain_bytes)


@step
def byte(text: Array, at: int) -> Any:
    """`text[at]`, without the test for a negative index."""
    return np.int64(text[np.uint64(at)])


@step
def after_spaces(text: Array, at: int) -> int:
    """The first place from `at` on that holds no white space."""
    while True:
        found = byte(text, at)
        if found > _SPACE or not (
            (found == _SPACE) | (found == _NEWLINE) | (found == _TAB) | (found == _RETURN)
        ):
            return at
        at += 1


@step
def text_end(text: Array, at: int) -> int:
    """Where plain text stops. Unless a quote stands there, the string is not for the scanner."""
    while True:
        count = plain_bytes(text, at)
        if count < STRIDE:
            return at + count
        at += STRIDE


@step
def _digits_end(text: Array, at: int) -> int:
    while _ZERO <= byte(text, at) <= _NINE:
        at += 1
    return at


@step
def number(text: Array, start: int) -> tuple[int, int]:
    """The kind of the number at `start`, or 0, and where it stops."""
    first = start + (byte(text, start) == _MINUS)
    at = _digits_end(text, first)
    kind = WHOLE if at - start <= WHOLE_DIGITS and first == start else INTEGER
    has_zero_first = byte(text, first) == _ZERO
    sound = at == first + 1 if has_zero_first else at > first
    if byte(text, at) == _POINT:
        first = at + 1
        kind, at = DECIMAL, _digits_end(text, first)
        sound &= at > first
    if byte(text, at) | _LOWER_CASE == _EXPONENT:
        sign = byte(text, at + 1)
        first = at + 1 + ((sign == _MINUS) | (sign == _PLUS))
        kind, at = DECIMAL, _digits_end(text, first)
        sound &= first < at <= first + _EXPONENT_DIGITS
    is_minus_zero = has_zero_first & (kind == INTEGER)  # as a float, msgspec drops its sign
    return kind * (sound & (at - start <= _NUMBER_BYTES) & (not is_minus_zero)), at


@step
def whole_number(text: Array, start: int, stop: int) -> int:
    """The value of at most `WHOLE_DIGITS` digits."""
    value = 0
    for at in range(start, stop):
        value = 10 * value + byte(text, at) - _ZERO
    return value


@step
def token(text: Array, at: int) -> tuple[int, int]:
    """The kind of the value at `at`, or 0, and where it stops; for a container, its bracket."""
    first = byte(text, at)
    if first == QUOTE:
        at = text_end(text, at + 1)
        return TEXT * (byte(text, at) == QUOTE), at + 1
    if first < _BRACKET:
        return number(text, at)
    if first | _LOWER_CASE == _BRACE:
        return OBJECT if first == _BRACE else ARRAY, at + 1
    word = first
    for place in range(1, 5):
        word |= byte(text, at + place) << 8 * place
    if word == _FALSE:
        return FALSE, at + 5
    word &= 0xFFFFFFFF
    return NULL * (word == _NULL) + TRUE * (word == _TRUE), at + 4
