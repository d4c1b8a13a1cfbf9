"""Lists with a row for each address: plain lists and CSV, as OpenSanctions' and explorers'."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from connectors.addresses import addresses_in, is_address, spelled
from connectors.errors import InputError
from connectors.formats.text import small_table
from connectors.tags import Tag
from connectors.watchlists.fields import FIELDS, details_in, field_name, tags_for

_VERDICT_HEADINGS = ("isfraud", "fraud", "illicit", "isillicit", "issar", "islaundering")
_PATTERN_HEADINGS = ("pattern", "typology", "attempt", "alerttype")  # of a simulator's launderers
_ILLICIT = {"true", "yes", "fraud", "fraudulent", "illicit", "bad"}
_BENIGN = {"false", "no", "benign", "licit", "good"}
_TITLE_LINES = 5  # that may stand above a header


class Table(NamedTuple):
    headings: list[str]  # as `field_name` gives them; empty without a header
    rows: list[tuple[int, list[str]]]  # with their line numbers

    def columns(self, names: Iterable[str]) -> list[int]:
        """The columns that have these names, in the order of the names."""
        return [at for name in names for at, other in enumerate(self.headings) if name == other]


def tags_of(path: Path, text: str) -> Iterator[Tag]:
    """From the column called address, unless only others hold what looks like addresses."""
    table = table_of(path, text)
    named = table.columns(FIELDS["address"])[0] if table.headings else 0
    first = [field_name(cell) for _, row in table.rows[:1] for cell in row]
    headed = not table.headings and len(first) > 1 and set(first) & {*FIELDS, *FIELDS["label"]}
    if "schema" in table.headings or not any(addresses_in(_cell(r, named)) for _, r in table.rows):
        found = Counter(
            at for _, r in table.rows for at, cell in enumerate(r) if addresses_in(cell)
        )
        # Entry numbers and postal addresses are not the names of accounts.
        keyed = table.headings[named : named + 1] not in ([], ["id"], ["txid"]) and all(
            re.fullmatch(r"\S+", _cell(row, named)) for _, row in table.rows
        )
        if (found and not keyed) or "schema" in table.headings:
            yield from _by_values(path, Table(first, table.rows[1:]) if headed else table, found)
            return
    if headed:
        raise InputError(f"{path} has a header but no column called address; rename that column")
    for line, row in table.rows:
        if not (cell := _cell(row, named)):
            raise InputError(f"{path} line {line} has no address; add one or remove it")
        by_position = dict(zip(list(FIELDS)[1:], row[1:], strict=False))
        yield from tags_for(cell, _details(table, row) if table.headings else by_position, path)


def labels_of(path: Path, text: str) -> dict[str, bool]:
    """Whether each node is illicit, by a column of verdicts if there is one."""
    table = table_of(path, text)
    node = [*table.columns(FIELDS["address"]), 0][0]
    verdicts = table.columns((*_VERDICT_HEADINGS, "label", "class"))
    verdict = [*verdicts, 1 - min(node, 1)][0]
    if not table.rows:
        raise InputError(f"{path} holds no labels; give one node a line, or node,label")
    lists_members = table.columns(_PATTERN_HEADINGS) and not verdicts
    if lists_members or all(len(row) == 1 for _, row in table.rows):
        return {spelled(name): True for _, row in table.rows if (name := _cell(row, node))}
    values = [_cell(row, verdict).lower().removesuffix(".0").lstrip("+") for _, row in table.rows]
    # In ratings -1 is fraud and +1 is trust, unless the column's name says what 1 means.
    signed = "-1" in values and not table.columns(_VERDICT_HEADINGS)
    illicit = _ILLICIT | {"-1" if signed else "1"}
    benign = _BENIGN | ({"1"} if signed else {"0", "-1"})
    labels = {}
    for (line, row), value in zip(table.rows, values, strict=True):
        if value in illicit | benign:
            labels[spelled(_cell(row, node))] = value in illicit
        elif value not in ("", "unknown") and not (signed and value == "0"):
            raise InputError(
                f"{path} line {line}: {value[:40]!r} is not a label; "
                "write illicit or benign, 1 or 0, or -1 for fraud and +1 for benign"
            )
    return labels


def table_of(path: Path, text: str) -> Table:
    """The rows of delimited text, without comments, titles and empty lines."""
    rows, _ = small_table(path, text)
    for at, (_, row) in enumerate(rows[: _TITLE_LINES + 1]):
        headings = [*map(field_name, row)]
        if not set(headings).isdisjoint(FIELDS["address"]) and not any(map(is_address, row)):
            return Table(headings, rows[at + 1 :])
    return Table([], rows)


def _by_values(path: Path, table: Table, found: Counter[int]) -> Iterator[Tag]:
    """Such a table lists people and ships too, so a row with no address is passed over."""
    for _, row in table.rows:
        addresses = [address for at in sorted(found) for address in addresses_in(_cell(row, at))]
        if "CryptoWallet" in row and not addresses:  # OpenSanctions', of a chain not known here
            addresses = [_cell(row, at) for at in table.columns(["name"]) if _cell(row, at)]
        if not addresses:
            continue
        words = [cell for cell in row if cell and not cell.isdecimal() and not addresses_in(cell)]
        others = ["" if cell in addresses else cell for cell in row]
        details = _details(table, others) if table.headings else {"label": [*words, ""][0]}
        for address in dict.fromkeys(addresses):
            yield from tags_for(address, details, path)


def _details(table: Table, row: list[str]) -> dict[str, str]:
    return details_in(lambda names: (_cell(row, at) for at in table.columns(names)))


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""
