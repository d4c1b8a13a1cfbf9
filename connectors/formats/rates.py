"""The file `input.rates`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from connectors.addresses import spelled
from connectors.arrays import Array
from connectors.errors import InputError
from connectors.formats.amounts import parse_amount
from connectors.formats.problems import RecordError, quoted
from connectors.formats.roles import bare_name, named_like
from connectors.formats.text import read_text, small_table
from connectors.formats.times import date_order, parse_time
from connectors.wording import moment

_UNDATED = -math.inf
_TITLE_ROWS = 5
_STARTS = ("since", "start", "day", "validfrom", "startdate", "effectivedate", "asof")


class Rate(NamedTuple):
    """The worth of one whole unit of an asset: `worth[i]` from `since[i]` until the next."""

    name: str
    since: Array  # ascending epoch seconds; minus infinity for a rate without a date
    worth: Array

    @property
    def is_fixed(self) -> bool:
        """Whether it has no dates."""
        return bool(self.since[-1] == _UNDATED)

    def at(self, times: Array, warn: Callable[[str], None]) -> Array:
        """The rate in force at each time. Where none is, the first is taken, with a warning."""
        place = np.searchsorted(self.since, np.where(np.isnan(times), _UNDATED, times), "right") - 1
        if (place < 0).any():
            when = "has no time" if np.isnan(times[place < 0][0]) else "is earlier"
            warn(
                f"the first rate of {quoted(self.name)} is of {moment(self.since[0])}, and is also "
                f"applied to a transfer that {when}; give input.rates a rate without a date for it"
            )
        return self.worth[np.maximum(place, 0)]


def load_rates(path: str, order_of_dates: str = "auto") -> dict[str, Rate]:
    """Each asset's rate, by its name in lower case."""
    rows, delimiter = small_table(path, read_text(Path(path)))
    columns, has_header = (0, 1, 2), False
    for at, (_, row) in enumerate(rows[:_TITLE_ROWS]):
        if "rate" in (names := [*map(bare_name, row)]):
            columns, has_header, rows = _columns(names), True, rows[at + 1 :]
            break
    cells = [
        (line, [row[at] if 0 <= at < len(row) else "" for at in columns]) for line, row in rows
    ]
    if order_of_dates == "auto":
        order_of_dates = date_order([date for _, (_, _, date) in cells])
    found: dict[str, tuple[str, dict[float, float]]] = {}
    for line, (asset, text, date) in cells:
        try:
            if not has_header and date.isdecimal():
                raise RecordError("it has too many fields; write rates with a decimal point")
            worth = parse_amount(text, "comma" if delimiter == ";" and "," in text else "auto")
            if not asset or not 0 < worth < math.inf:
                raise RecordError("it needs an asset and a rate above 0, as in EUR,1.08")
            is_remark = not has_header and not any(map(str.isdecimal, date))
            since = (
                _UNDATED if is_remark or not date else parse_time(date, order_of_dates, dated=True)
            )
            _, by_time = found.setdefault(spelled(asset).casefold(), (asset, {}))
            if by_time.setdefault(since, worth) != worth:
                raise RecordError(
                    f"{quoted(asset)} has another rate above; rates that change need a column "
                    '"date", and one rate for each date'
                )
        except RecordError as error:
            raise InputError(f"input.rates: {path} line {line}: {error}") from None
    if not found:
        raise InputError(f"input.rates: {path} holds no rates; write one a line, as in EUR,1.08")
    return {
        key: Rate(name, *np.array(sorted(by_time.items())).T.copy())
        for key, (name, by_time) in found.items()
    }


def _columns(names: Sequence[str]) -> tuple[int, int, int]:
    """Those of the asset, the rate and the date, which is -1 if there is none."""
    rate = names.index("rate")
    dates = named_like("time", names) or [at for at, name in enumerate(names) if name in _STARTS]
    others = [at for at in range(len(names) + 1) if at != rate and at not in dates]
    asset = names.index("asset") if "asset" in names else others[0]
    return asset, rate, dates[0] if dates else -1
