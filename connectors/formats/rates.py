"""The file `input.rates`."""

from __future__ import annotations

import math
from pathlib import Path

from connectors.addresses import spelled
from connectors.errors import InputError
from connectors.formats.amounts import parse_amount
from connectors.formats.problems import RecordError, quoted
from connectors.formats.text import read_text, small_table


def load_rates(path: str) -> dict[str, tuple[str, float]]:
    """Each asset's name and the worth of one unit of it, by its name in lower case."""
    rows, delimiter = small_table(path, read_text(Path(path)))
    columns = 0, 1
    for at, (_, row) in enumerate(rows[:5]):
        names = [name.lower() for name in row]
        if "rate" in names:
            rate = names.index("rate")
            columns = names.index("asset") if "asset" in names else int(rate == 0), rate
            rows = rows[at + 1 :]
            break
    rates: dict[str, tuple[str, float]] = {}
    for line, row in rows:
        asset, text = (row[at] if at < len(row) else "" for at in columns)
        try:
            if any(row[2:]) and columns == (0, 1) and row[2].isdecimal():
                raise RecordError("it has too many fields; write rates with a decimal point")
            value = parse_amount(text, "comma" if delimiter == ";" and "," in text else "auto")
            if not asset or not 0 < value < math.inf:
                raise RecordError("it needs an asset and a rate above 0, as in EUR,1.08")
            if rates.setdefault(spelled(asset).casefold(), (asset, value))[1] != value:
                raise RecordError(f"{quoted(asset)} has another rate above")
        except RecordError as error:
            raise InputError(f"input.rates: {path} line {line}: {error}") from None
    if not rates:
        raise InputError(f"input.rates: {path} holds no rates; write one a line, as in EUR,1.08")
    return rates
