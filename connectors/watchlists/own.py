"""Files of our own addresses: a plain list, or CSV `address,customer`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pyarrow as pa

from connectors.addresses import SPACES, is_address
from connectors.arrays import blanks, byte_lengths, strings
from connectors.errors import InputError
from connectors.formats.text import small_table
from connectors.own import OwnAddresses
from connectors.watchlists import documents, ofac
from connectors.watchlists.fields import FIELDS, field_name

_CUSTOMER = ("customer", "customerid", "customername", "client", "clientid", "user", "userid",
             "owner", "accountid", "account", "name", "label", "id")  # fmt: skip
_HEAD_LINES = 50  # that show the delimiter and the header
_TITLE_LINES = 5  # that may stand above a header
_LONGEST_ADDRESS = 500  # bytes

_Columns = tuple[pa.LargeStringArray, pa.LargeStringArray]


def own_addresses(path: Path, text: str) -> OwnAddresses:
    """Without a header, the address comes first and the customer second."""
    lines = [*islice(_lines(text), _HEAD_LINES)]
    head = "\n".join(line[0] for line in lines)
    if documents.is_document(head) or ofac.is_xml(head):
        raise InputError(f"{path} is not a table; give one address a line, or CSV address,customer")
    rows, delimiter = small_table(path, head) if head else ([], ",")
    if not rows:
        return OwnAddresses.of(())
    skipped, address, customer = _layout(path, [row for _, row in rows])
    width = max(len(row) for _, row in rows[max(skipped - 1, 0) :])
    start = lines[rows[skipped - 1][0] - 1].end() if skipped else 0  # rows know their last line
    columns = _read_plainly(text[start:], delimiter, width, address, customer)
    addresses, customers = columns or _read_by_rows(path, text, skipped, address, customer)
    if len(addresses) and byte_lengths(addresses).max() > _LONGEST_ADDRESS:
        raise InputError(f"{path} has an address of over {_LONGEST_ADDRESS} bytes; is it a list?")
    return OwnAddresses.from_columns(addresses, customers)


def _lines(text: str) -> Iterator[re.Match[str]]:
    """Those that are neither empty nor a comment, without splitting all of a long text."""
    return re.finditer(r"(?m)^[ \t]*[^#\s].*", text)


def _layout(path: Path, rows: list[list[str]]) -> tuple[int, int, int]:
    """How many rows stand above the addresses, their column, and that of the customers or -1."""
    for at, row in enumerate(rows[: _TITLE_LINES + 1]):
        if any(map(is_address, row)):
            break
        headings = [*map(field_name, row)]
        if named := [headings.index(name) for name in FIELDS["address"] if name in headings]:
            others = [headings.index(name) for name in _CUSTOMER if name in headings]
            others += [0, 1] if len(row) == 2 else []
            return at + 1, named[0], next((it for it in others if it != named[0]), -1)
    if not set(map(field_name, rows[0])).isdisjoint(_CUSTOMER):
        raise InputError(f"{path} has a header but no column called address; rename that column")
    is_swapped = all(len(row) > 1 and is_address(row[1]) and not is_address(row[0]) for row in rows)
    return (0, 1, 0) if is_swapped else (0, 0, 1)


def _read_plainly(
    text: str, delimiter: str, width: int, address: int, customer: int
) -> _Columns | None:
    """By Arrow, with no Python object for a row. None unless the rows are whole and regular."""
    import pyarrow.compute as pc
    from pyarrow import csv

    if "#" in text:
        text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    has_remarks = width == 1 and any(mark in text for mark in "#,;\t|")
    if has_remarks or "```" in text or "sep=" in text or f'{delimiter} "' in text:
        return None
    names = [str(at) for at in range(width)]
    try:
        table = csv.read_csv(
            pa.BufferReader(text.encode()),
            csv.ReadOptions(column_names=names, use_threads=False),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    addresses, customers = (
        pc.utf8_trim(strings(table[at]), SPACES) if 0 <= at < width else blanks(len(table))
        for at in (address, customer)
    )
    # A quote that is not closed swallows the lines after it.
    has_open_quote = '"' in text and any(
        pc.any(pc.match_substring(column, "\n")).as_py() for column in table.columns
    )
    return None if has_open_quote or not byte_lengths(addresses).all() else (addresses, customers)


def _read_by_rows(path: Path, text: str, skipped: int, address: int, customer: int) -> _Columns:
    rows = small_table(path, text)[0][skipped:]
    for line, row in rows:
        if not (address < len(row) and row[address].strip(SPACES)):
            raise InputError(f"{path} line {line} has no address; add one or remove it")
    return (
        strings([row[address].strip(SPACES) for _, row in rows]),
        strings([row[customer] if 0 <= customer < len(row) else "" for _, row in rows]),
    )
