"""Files that say something about addresses: watchlists, and labels for a backtest."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from connectors.errors import InputError
from connectors.formats.text import read_text
from connectors.tags import Tag

_SUFFIXES = (".txt", ".csv", ".tsv", ".yaml", ".yml", ".json")
_HEADINGS = {
    "address": ("address", "addresses", "walletaddress", "addr", "node", "nodeid", "account",
                "accountid", "wallet", "txid", "id"),
    "label": ("label", "name", "tag", "entity", "family", "comment"),
    "category": ("category", "type"),
    "abuse": ("abuse", "abusetype"),
    "source": ("source", "url"),
}  # fmt: skip
_VERDICT_HEADINGS = ("isfraud", "fraud", "illicit", "isillicit", "issar", "islaundering")
_ILLICIT = {"true", "yes", "fraud", "fraudulent", "illicit", "bad"}
_BENIGN = {"false", "no", "benign", "licit", "good"}
_STRUCTURED = re.compile(r"^(tags\s*:|- )|\A\s*[\[{]", re.MULTILINE)
_TITLE_LINES = 5  # that may stand above a header


class _Table(NamedTuple):
    headings: list[str]  # in lower case, letters and digits only; empty without a header
    rows: list[tuple[int, list[str]]]  # with their line numbers

    def column(self, names: Iterable[str]) -> int | None:
        return next((self.headings.index(name) for name in names if name in self.headings), None)


def load_tags(paths: Iterable[str | Path]) -> tuple[Tag, ...]:
    """Read plain lists, CSV and GraphSense TagPacks, and folders of them."""
    tags: list[Tag] = []
    for path in (file for given in paths for file in _files(Path(given))):
        text = read_text(path)
        read = _pack_tags if _STRUCTURED.search(text) else _table_tags
        tags += read(path, text)
    return tuple(dict.fromkeys(tags))


def load_labels(path: str | Path) -> dict[str, bool]:
    """Whether each node is illicit. A list with no verdicts names illicit nodes only."""
    path = Path(path)
    text = read_text(path)
    if _STRUCTURED.search(text):
        return {tag.address: True for tag in _pack_tags(path, text)}
    table = _table(path, text)
    node = table.column(_HEADINGS["address"]) or 0
    verdict = table.column((*_VERDICT_HEADINGS, "label", "class"))
    verdict = 1 - min(node, 1) if verdict is None else verdict
    if not table.rows:
        raise InputError(f"{path} holds no labels; give one node a line, or node,label")
    if all(len(row) == 1 for _, row in table.rows):
        return {row[0]: True for _, row in table.rows}
    values = [_cell(row, verdict).lower().removesuffix(".0").lstrip("+") for _, row in table.rows]
    # In ratings -1 is fraud and +1 is trust, unless the column's name says what 1 means.
    signed = "-1" in values and table.column(_VERDICT_HEADINGS) is None
    illicit = _ILLICIT | {"-1" if signed else "1"}
    benign = _BENIGN | ({"1"} if signed else {"0", "-1"})
    labels = {}
    for (line, row), value in zip(table.rows, values, strict=True):
        if value in illicit | benign:
            labels[_cell(row, node)] = value in illicit
        elif value not in ("", "unknown") and not (signed and value == "0"):
            raise InputError(
                f"{path} line {line}: {value[:40]!r} is not a label; "
                "write illicit or benign, 1 or 0, or -1 for fraud and +1 for benign"
            )
    return labels


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = sorted(
        file
        for file in path.rglob("*")
        if file.suffix.lower() in _SUFFIXES
        and file.stem != "header"
        and not any(part.startswith(".") for part in file.relative_to(path).parts)
    )
    if not files:
        raise InputError(f"{path} holds no watchlist; they end in {', '.join(_SUFFIXES)}")
    return files


def _table(path: Path, text: str) -> _Table:
    lines = [
        "" if line.lstrip().startswith(("#", "```")) or re.fullmatch("sep=.", line) else line
        for line in text.split("\n")
    ]
    sample = re.sub(r'"[^"]*"| #.*', "", "\n".join([line for line in lines if line][:20]))
    delimiter = max(",;\t|", key=lambda mark: sum(mark in line for line in sample.split("\n")))
    if delimiter not in sample:
        lines = [re.sub(r"\s+#.*", "", line) for line in lines]
    source = io.StringIO("\n".join(lines))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [(reader.line_num, [_trimmed(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path} line {reader.line_num}: {error}; check its quotes") from error
    rows = [(line, row) for line, row in rows if any(row)]
    for at, (_, row) in enumerate(rows[: _TITLE_LINES + 1]):
        headings = [re.sub("[^a-z0-9]", "", cell.lower()) for cell in row]
        headings = ["address" if name.endswith("address") else name for name in headings]
        if not set(headings).isdisjoint(_HEADINGS["address"]):
            return _Table(headings, rows[at + 1 :])
    return _Table([], rows)


def _table_tags(path: Path, text: str) -> Iterator[Tag]:
    table = _table(path, text)
    first = [cell.lower() for _, row in table.rows[:1] for cell in row]
    if not table.headings and len(first) > 1 and set(first) & set(_HEADINGS):
        raise InputError(f"{path} has a header but no column called address; rename that column")
    columns = {
        field: table.column(names) if table.headings else position
        for position, (field, names) in enumerate(_HEADINGS.items())
    }
    for line, row in table.rows:
        fields = {field: _cell(row, column) for field, column in columns.items()}
        yield _tag(fields, path, f"line {line}")


def _pack_tags(path: Path, text: str) -> Iterator[Tag]:
    """Tags inherit the fields of the header. A bare list of addresses or of tags will do too."""
    pack = _yaml(path, text)
    pack = {"tags": pack} if isinstance(pack, list) else pack
    if not isinstance(pack, dict) or not isinstance(pack.get("tags"), list):
        raise InputError(f"{path} is not a TagPack: it has no list called tags")
    header = _included(path, pack.get("header")) | pack
    for number, entry in enumerate(pack["tags"], 1):
        fields = header | (entry if isinstance(entry, dict) else {"address": entry})
        yield _tag(fields, path, f"tag {number}")


def _included(path: Path, header: Any) -> dict[str, Any]:
    """The fields that `header: !include header.yaml` brings, from this folder or one above."""
    if isinstance(header, str):
        files = (folder / Path(header).name for folder in path.absolute().parents)
        file = next((file for file in files if file.is_file()), None)
        if file is None:
            raise InputError(f"{path} includes {header!r}, which is missing; put it beside it")
        header = _yaml(file, read_text(file))
    return header if isinstance(header, dict) else {}


def _yaml(path: Path, text: str) -> Any:
    import yaml

    try:
        # The base loader keeps every value as text: 0x1f and 007 are addresses, not numbers.
        return yaml.load(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error


def _tag(fields: Mapping[str, Any], path: Path, place: str) -> Tag:
    texts = {name: value for name in _HEADINGS if isinstance(value := fields.get(name), str)}
    tag = {name: _trimmed(text) for name, text in texts.items() if text not in ("", "~", "null")}
    if not tag.get("address"):
        raise InputError(f"{path} {place} has no address; add one or remove it")
    return Tag(**{"label": path.stem, "source": path.name, **tag})


def _cell(row: list[str], column: int | None) -> str:
    return row[column] if column is not None and column < len(row) else ""


def _trimmed(text: str) -> str:
    """Without the spaces, visible or not, that come with text copied from a page."""
    return text.strip().strip("\u200b\u200e\u200f\ufeff").strip()
