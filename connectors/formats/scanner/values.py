"""What the scanner found, as columns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
import pyarrow as pa

from connectors.arrays import Array, offsets_of, string_column, to_arrow, to_numpy
from connectors.formats.scanner.fields import DECIMAL, INTEGER, QUOTED, TEXT, WHOLE, Fields

if TYPE_CHECKING:
    from connectors.formats.scanner.grammar import Tape


class Values:
    """The values of the records that were taken, each known by its number.

    `at` gives the numbers of a field's values, and the other methods turn numbers into columns.
    """

    def __init__(self, text: bytes, fields: Fields, tape: Tape, count: int, taken: Array) -> None:
        self.taken = taken  # (all records,) bool
        self._text, self._numbers, self._tape = text, fields.numbers, tape
        self._by_field = tape.field[:count].argsort(kind="stable")
        self._first = offsets_of(np.bincount(tape.field[:count], minlength=len(fields.table)))
        self._pieces = string_column(tape.bounds[:count].ravel(), text)  # values, and the gaps
        self._found: dict[str, Array] = {}

    def at(self, path: str) -> Array:
        """One number for each element of the path's last array, or else for each record.

        It is 0 where the value is missing.
        """
        if path not in self._found:
            field = self._numbers[path]
            found = self._by_field[self._first[field] : self._first[field + 1]]
            rows = "".join(path.rpartition("[]")[:2])
            if rows != path and len(found) < len(self.at(rows)):
                present, found = found, np.zeros(len(self.at(rows)), np.int64)
                found[self.at(rows).searchsorted(present) - 1] = present
            self._found[path] = found
        return self._found[path]

    def first(self, owners: str, elements: str) -> Array:
        """Owner `i` has the elements `first[i]:first[i + 1]`: (owners + 1,) int64."""
        inner = self.at(elements)
        return np.append(inner.searchsorted(self.at(owners)), len(inner))

    def are(self, values: Array, kinds: int) -> Array:
        """Which are of one of these kinds. A missing value is of none."""
        return self._tape.kind.take(values) & kinds != 0

    def texts(self, values: Array) -> pa.LargeStringArray:
        """Empty for whatever is not a string."""
        return self._pieces.take(to_arrow(2 * values * self.are(values, TEXT | QUOTED)))

    def integers(self, values: Array, default: int) -> Array:
        """int64; `default` for whatever is not a whole number, in quotes or not."""
        return np.where(self.are(values, WHOLE | QUOTED), self._tape.number.take(values), default)

    def floats(self, values: Array, default: float) -> Array:
        """float64; `default` for whatever is neither a number nor a whole one in quotes."""
        column = self.integers(values, 0).astype(np.float64)
        column[~self.are(values, WHOLE | QUOTED)] = default
        if (others := self.are(values, INTEGER | DECIMAL)).any():
            digits = self._pieces.take(to_arrow(2 * values[others]))
            column[others] = to_numpy(digits.cast(pa.float64()), np.float64)
        return column

    def decoded(self, objects: Array, type: type) -> list[Any]:
        """Objects as msgspec decodes them, for the few that need more than columns can do."""
        spans = self._tape.bounds[objects, 0].tolist(), self._tape.number[objects].tolist()
        listed = b",".join(map(self._text.__getitem__, map(slice, *spans)))
        return msgspec.json.decode(b"[%s]" % listed, type=list[type], strict=False)  # type: ignore[valid-type]
