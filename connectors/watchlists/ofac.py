"""OFAC's lists of sanctioned parties, as CSV and as XML, and other XML that holds addresses."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from connectors.addresses import addresses_in
from connectors.errors import InputError
from connectors.formats.amounts import readings
from connectors.tags import Tag
from connectors.watchlists.fields import tags_for
from connectors.watchlists.meanings import SANCTION, speaks_of_sanctions
from connectors.watchlists.tables import table_of

_WALLET = "Digital Currency Address"
_IN_REMARKS = re.compile(rf"{_WALLET} - \w+:? ([0-9A-Za-z:]+)")
_ROW = re.compile(r'^"?\d[\d.E+]*"?\s*[,;\t|].*[,;\t|]\s*"?-0-', re.MULTILINE)
_LONGEST_REMARKS = 1000  # the rest is in another file
_PARTIES = ("sdnentry", "distinctparty", "entity", "sanctionentity", "designation", "individual")
_SANCTIONED = ("sdnentry", "distinctparty", "sanctionentity", "designation")
# The parts of a name: in the plain XML, the advanced, the enhanced, and other publishers'.
_NAMES = (
    ("firstname", "lastname"),
    ("namepartvalue",),
    ("formattedfullname",),
    ("name", "name1", "name6", "label"),
)
_CHUNK = 1 << 20


def is_table(text: str) -> bool:
    """Whether it is the CSV, which has no header and writes -0- for an empty field."""
    return bool(_ROW.search(text[:5000]) or (re.match(r'"?\d+"?,', text) and _WALLET in text))


def table_tags(path: Path, text: str) -> Iterator[Tag]:
    """The wallets among each party's remarks, labelled with its name."""
    table = table_of(path, text)
    for _, row in table.rows:
        words = [cell for cell in row if cell and not readings(cell) and _WALLET not in cell]
        names = [row[at] for at in table.columns(("name", "sdnname", "label")) if at < len(row)]
        for cell in row:
            found = _IN_REMARKS.findall(cell)
            if _LONGEST_REMARKS - 1 <= len(cell) <= _LONGEST_REMARKS and found:
                found = found[:-1] if cell.endswith(found[-1]) else found  # cut in two
            for address in [*found, *addresses_in(cell)]:
                yield from tags_for(
                    address, {"label": [*names, *words, ""][0], "abuse": SANCTION}, path
                )


def comments_of(path: Path) -> Path | None:
    """The file beside this one that goes on with its long remarks, as `sdn_comments.csv` does."""
    stem = path.stem.lower().removesuffix("_prim")
    names = (
        f"{stem}_comments.csv",
        f"{stem}_comments.csv".upper(),
        f"{stem}_comments".upper() + ".csv",
    )
    return next(filter(Path.is_file, map(path.with_name, names)), None)


def with_comments(text: str, comments: str, path: Path) -> str:
    """Each party's remarks joined to their rest by its entry number. A cut may be inside a word."""
    rest: dict[str, str] = {}
    try:
        for row in csv.reader(io.StringIO(comments), strict=True):
            if len(row) > 1:
                rest[row[0].strip()] = rest.get(row[0].strip(), "") + row[1]
    except csv.Error as error:
        raise InputError(f"{path} is malformed or ends early: {error}") from None

    def joined(line: re.Match[str]) -> str:
        if (more := rest.pop(line[1], None)) is None:
            return line[0]
        *cells, remarks = next(csv.reader([line[0].rstrip()]))
        csv.writer(out := io.StringIO(), lineterminator="").writerow([*cells, remarks + more])
        return out.getvalue()

    text = re.sub(r'(?m)^"?(\d+)"?,.*', joined, text)
    if unmatched := [number for number, more in rest.items() if _WALLET in more]:
        raise InputError(
            f"{path} goes on with entry {unmatched[0]}, which the list beside it lacks; "
            "download both again"
        )
    return text


def is_cut(text: str) -> bool:
    """Whether some party's remarks name wallets, and are cut off where the CSV cuts them."""
    remarks = re.findall(rf'"([^"\n]{{{_LONGEST_REMARKS - 1},{_LONGEST_REMARKS}}})"', text)
    return any(_WALLET in each for each in remarks)


def is_xml(text: str) -> bool:
    """Whether it is XML of any kind."""
    return bool(re.match(r"\s*<[?!A-Za-z]", text))


def xml_tags(path: Path, text: str) -> Iterator[Tag]:
    """A party at a time, as the whole list is over 100 MB."""
    parties, found = 0, 0
    for party, is_root in _parties(path, text):
        parties += not is_root
        abuse = SANCTION if party.tag in _SANCTIONED or speaks_of_sanctions(text[:1000]) else ""
        for address in dict.fromkeys(_wallets(party)):
            found += 1
            yield from tags_for(
                address, {} if is_root else {"label": _name(party), "abuse": abuse}, path
            )
    if not parties and not found:
        raise InputError(f"{path} is XML with no party and no address, such as an error message")


def _parties(path: Path, text: str) -> Iterator[tuple[ElementTree.Element, bool]]:
    """Each party, and last whatever else the document holds."""
    if "<!ENTITY" in text:
        raise InputError(f"{path} declares entities, which a list has no use for")
    parser: Any = ElementTree.XMLPullParser()
    text, element = text.lstrip(), None
    try:
        for start in range(0, len(text), _CHUNK):
            parser.feed(text[start : start + _CHUNK])
            for _, element in parser.read_events():
                element.tag = element.tag.rpartition("}")[2].lower()
                if element.tag in _PARTIES:
                    yield element, False
                    element.clear()
        parser.close()
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is XML that is malformed or ends early: {error}") from None
    if element is not None:
        yield element, True


def _wallets(party: ElementTree.Element) -> Iterator[str]:
    for element in party.iter():
        for text in (element.text or "", *element.attrib.values()):
            yield from addresses_in(text)
        # Its type vouches for an address of any chain.
        kind = element.findtext("idtype") or element.findtext("type") or ""
        value = element.findtext("idnumber") or element.findtext("value") or ""
        if kind.startswith(_WALLET) and value.strip():
            yield value.strip()


def _name(party: ElementTree.Element) -> str:
    """The first name given, which is the primary one."""
    primary = next((e for e in party.iter("alias") if e.get("Primary") == "true"), party)
    scope = next(primary.iter("documentedname"), primary)
    for tags in _NAMES:
        parts = [e for e in scope if e.tag in tags] or [e for e in scope.iter() if e.tag in tags]
        words = [text for part in parts if (text := (part.text or "").strip())]
        if words:
            return " ".join(words if scope is not party or tags == _NAMES[0] else words[:1])
    return ""
