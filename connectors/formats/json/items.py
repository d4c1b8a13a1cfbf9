"""The transactions and transfers that records hold, each with the index of its record."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import msgspec
import numpy as np

from connectors.arrays import Array
from connectors.formats.problems import Problems, RecordError

UNREADABLE = (msgspec.MsgspecError, RecordError, RecursionError, UnicodeError)


def items_in(
    records: Iterable[int], read: Callable[[int], Sequence[Any]], problems: Problems
) -> tuple[list[Any], Array]:
    """What `read` finds in the records of these indices, and each item's index.

    Its errors join `problems`.
    """
    items: list[Any] = []
    origin: list[int] = []
    for at in records:
        try:
            found = read(at)
        except UNREADABLE as error:
            problems.append((at, reason_of(error)))
            continue
        if len(found) == 1 and not isinstance(found[0], RecordError):
            items.append(found[0])
            origin.append(at)
            continue
        for item in found:
            if isinstance(item, RecordError):
                problems.append((at, str(item)))
            else:
                items.append(item)
                origin.append(at)
    return items, np.array(origin, np.int64)


def reason_of(error: Exception) -> str:
    """Why a record was refused, in words for the user."""
    if isinstance(error, RecursionError):
        return "the record is nested too deeply"
    if isinstance(error, msgspec.DecodeError) and not isinstance(error, msgspec.ValidationError):
        return f"not valid JSON: {str(error).removeprefix('JSON is malformed: ')}"
    return str(error)[:300]
