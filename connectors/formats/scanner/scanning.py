"""Running the scanner on a batch of records, where that pays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from connectors.arrays import Array
from connectors.formats import limits
from connectors.formats.scanner.fields import Fields
from connectors.formats.scanner.values import Values

FEWEST_RECORDS = 200  # in fewer, NumPy's cost for each call outweighs the gain
COMPILE_AFTER_BYTES = 64 << 20
_BYTES_A_VALUE = 6  # records that are denser than this overflow the tape, and are not taken
_REST_BATCHES = 16


class Scanner:
    """Decides, for one input, which batches to scan. No result depends on that."""

    def __init__(self) -> None:
        self._bytes = 0
        self._is_compiled: bool | None = None
        self._resting = 0

    def scan(self, records: Sequence[Any], fields: Fields) -> Values | None:
        """None if the batch is small, or the input too short so far to wait for the compiler."""
        self._resting -= 1
        if len(records) < FEWEST_RECORDS or self._resting >= 0:
            return None
        try:
            sizes = np.fromiter(map(len, records), np.int64, len(records))
        except TypeError:  # a message without a value
            return None
        self._bytes += (size := int(sizes.sum()))
        if self._is_compiled is None:
            self._is_compiled = _is_compiled(fields)
        if size > limits.RECORD_BYTES or not (
            self._is_compiled or self._bytes > COMPILE_AFTER_BYTES
        ):
            return None
        return scanned(records, sizes, fields)

    def rest(self) -> None:
        """Pass over some batches, since much of the last one had to be read again."""
        self._resting = _REST_BATCHES


def scanned(records: Sequence[Any], sizes: Array, fields: Fields) -> Values:
    """The values of records that have these sizes in bytes."""
    from connectors.formats.scanner import grammar

    text, arguments = _arguments(records, sizes, fields)
    return Values(text, fields, arguments[-2], grammar.scan(*arguments), arguments[-1])


def _is_compiled(fields: Fields) -> bool:
    from connectors.formats.scanner import grammar
    from connectors.kernels.cache import is_compiled

    return is_compiled(grammar.scan, *_arguments([], np.zeros(0, np.int64), fields)[1])


def _arguments(records: Sequence[Any], sizes: Array, fields: Fields) -> tuple[bytes, Any]:
    from connectors.formats.scanner import grammar, tokens

    text = b"\0".join([*records, bytes(tokens.STRIDE)])
    stops, taken = np.cumsum(sizes + 1) - 1, np.empty(len(sizes), np.bool_)
    tape = grammar.Tape.empty(len(text) // _BYTES_A_VALUE)
    return text, (np.frombuffer(text, np.uint8), stops, fields.table, fields.keys, tape, taken)
