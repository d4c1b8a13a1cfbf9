"""A layout of ledger, as data. The config's `[[input.profiles]]` tables have these fields."""

from __future__ import annotations

import re
from typing import Annotated, Literal

import msgspec

from connectors.formats.roles import ROLES, role_called

Decimals = Annotated[int, msgspec.Meta(ge=0, le=77)]


class Profile(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """How to recognise a layout, and what its columns mean.

    Columns are compared without their letter case and punctuation, and `a|b` is the first of these
    that is there. A nested field is `outer.inner`, and an array's first element is `outer.0`.
    """

    name: str
    columns: dict[str, str] = {}  # by role; "" says that there is none. The rest go by usual names
    requires: tuple[str, ...] = ()  # the columns that tell the layout; by default all of `columns`
    unit: str = ""  # the asset of the rows that name none
    decimals: Decimals = 0  # of the amounts in `unit`
    amounts: Literal["auto", "whole", "smallest"] = "auto"  # the unit in which they are written
    only: dict[str, tuple[str, ...]] = {}  # by column: a row with another value is no transfer
    skip: dict[str, tuple[str, ...]] = {}  # by column: a row with such a value is no transfer
    skip_zero: bool = False  # whether a row of 0 coins, such as a contract call, makes no edge
    failed: tuple[str, ...] = ()  # values of the status, beside the usual ones
    succeeded: tuple[str, ...] = ()
    step_seconds: Annotated[float, msgspec.Meta(ge=0)] = 0  # if its times count steps
    first_step: float = 0  # the epoch seconds of step 0
    # "abi-word" is an address padded to 32 bytes. "tron-hex" is "text", which reads that form too.
    addresses: Literal["text", "tron-hex", "abi-word"] = "text"
    # For text tables only.
    title: str = ""  # a pattern for the file's start; its group names the owner of empty ends
    header: tuple[str, ...] = ()  # of a file that has the `title`, and no header of its own
    comments: str = ""  # a pattern for the start of lines to pass over

    def __post_init__(self) -> None:
        for role in self.columns:
            if role_called(role) is None:
                raise ValueError(f'"{role}" is no role; the roles are {", ".join(ROLES)}')
        if not self.requires and not any(self.columns.values()):
            raise ValueError(f'the profile "{self.name}" names no column')
        for pattern in (self.title, self.comments):
            try:
                re.compile(pattern)
            except re.error as error:
                raise ValueError(f'"{pattern}" is no regular expression: {error}') from None


class Token(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What a ledger leaves unsaid about a token: one of the config's `[[input.tokens]]`."""

    contract: str
    symbol: str = ""
    decimals: Decimals | None = None
