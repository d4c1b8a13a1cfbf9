"""The table of fields that steers the scanner, drawn from the `Struct` that msgspec decodes to."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import msgspec.inspect as types
import numpy as np

from connectors.arrays import Array

# The kinds of JSON value, as bits. 0 is for whatever the scanner does not take.
NULL, FALSE, TRUE, OBJECT, ARRAY, TEXT = 1, 2, 4, 8, 16, 32
WHOLE = 64  # no sign, and at most WHOLE_DIGITS digits
INTEGER = 128  # any other number with neither a point nor an exponent
DECIMAL = 256
QUOTED = 512  # a WHOLE in quotes
WHOLE_DIGITS = 18

# The columns of the table. An object's members are consecutive rows.
KINDS, FIRST_MEMBER, STOP_MEMBER, REQUIRED, OTHER, KEY_START, KEY_SIZE = range(7)
# Its first rows: a value that is only checked, one that must not occur, and the record itself.
IGNORED, REFUSED, RECORD = range(3)

_KINDS_OF = {
    types.NoneType: NULL,
    types.BoolType: FALSE | TRUE,
    types.StrType: TEXT | QUOTED,
    types.IntType: WHOLE,
    types.FloatType: WHOLE | INTEGER | DECIMAL,
    types.ListType: ARRAY,
    types.StructType: OBJECT,
}


class Fields(NamedTuple):
    """A field's path is made of the `Struct`'s own names: "vin[].prevout.value"; "" is the record.

    `REQUIRED` has a bit for each member. `OTHER` is the field of an array's elements, or of an
    object's unknown members.
    """

    table: Array  # (fields, 7) int64
    keys: Array  # uint8: the names in the JSON, end to end
    numbers: dict[str, int]  # the row of each path


@cache
def fields_of(record: type, *, strict: bool) -> Fields:
    """The table for records that msgspec decodes to this type, with or without `strict`."""
    table = [[2 * QUOTED - 1, 0, 0, 0, IGNORED, 0, 0], [0] * 7]
    keys, numbers = bytearray(), {}
    fields: list[tuple[str, str, Any]] = [("", "", types.type_info(record))]
    for path, key, info in fields:  # which grows, breadth first
        choices = info.types if isinstance(info, types.UnionType) else (info,)
        row = [_kinds(choices, strict), 0, 0, 0, IGNORED, len(keys), len(key)]
        for choice in choices:
            if isinstance(choice, types.ListType):
                row[OTHER] = RECORD + len(fields)
                fields.append((f"{path}[]", "", choice.item_type))
            elif isinstance(choice, types.StructType):
                members, prefix = choice.fields, path and f"{path}."
                row[FIRST_MEMBER] = RECORD + len(fields)
                row[STOP_MEMBER] = row[FIRST_MEMBER] + len(members)
                row[REQUIRED] = sum(member.required << at for at, member in enumerate(members))
                row[OTHER] = REFUSED if choice.forbid_unknown_fields else IGNORED
                fields += [(prefix + each.name, each.encode_name, each.type) for each in members]
        numbers[path] = len(table)
        table.append(row)
        keys += key.encode()
    return Fields(np.array(table, np.int64), np.array(keys, np.uint8), numbers)


def _kinds(choices: tuple[types.Type, ...], strict: bool) -> int:
    """The kinds of value that are sure to fit one of the types, and to mean what they say."""
    kinds = 0
    for choice in choices:
        kinds |= _KINDS_OF.get(type(choice), 0)
    for choice in choices:
        if isinstance(choice, types.IntType):
            if (choice.ge or 0) > 0 or (choice.le or 10**WHOLE_DIGITS) < 10**WHOLE_DIGITS:
                raise TypeError("the scanner does not check the range of a whole number")
            kinds = kinds & ~INTEGER | (0 if strict else QUOTED)
    return kinds
