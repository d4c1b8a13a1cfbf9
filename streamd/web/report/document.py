"""What the reports share: a page that needs no script, network or other file, and its parts."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Iterable, Sequence
from importlib.resources import files

from connectors.wording import amount, moment, short
from streamd.findings.records import Transfer
from streamd.web.context import RequestContext
from streamd.web.labels import labeller, likely_services
from streamd.web.links import explorer_link
from streamd.web.markup import Content, Markup, tag

_FOOTER = "A finding is a pattern in the transfers: a lead, not proof of wrongdoing."


def document(title: str, sections: Content) -> bytes:
    """A whole page, as UTF-8."""
    static = files("streamd.web") / "static"
    style = "".join((static / name).read_text("utf-8") for name in ("base.css", "report.css"))
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    head = (
        '<meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta name="referrer" content="no-referrer">'
        '<meta http-equiv="Content-Security-Policy" '
        f"content=\"default-src 'none'; style-src 'sha256-{digest}'\">"
        f"{tag('title', title)}<style>{style}</style>"
    )
    body = tag("body", tag("main", sections, tag("footer", _FOOTER)))
    return f'<!doctype html>\n<html lang="en"><head>{head}</head>\n{body}</html>\n'.encode()


class Names:
    """Addresses and transfers with their labels, units and links to an explorer."""

    def __init__(self, context: RequestContext) -> None:
        self.label = labeller(context.engine.monitor)
        self._engine, self._links = context.engine, context.engine.config.dashboard

    def address(self, name: str, *, whole: bool = True) -> Content:
        marks = self.label(name)
        text = (
            _linked(name, self._links.address_url)
            if whole
            else tag("code", short(name), title=name)
        )
        tone = "watched" if marks.watched else "labelled"
        return text, (" ", badge(marks.label, tone)) if marks.label else None

    def money(self, value: float, node: str) -> Markup:
        return tag("span", amount(value, self._engine.graph.unit_of(node)), class_="number")

    def services(self, names: Iterable[str]) -> dict[str, str]:
        return likely_services(self._engine, names)

    def transfer_table(self, transfers: Iterable[Transfer], *, whole: bool = False) -> Markup:
        rows = (
            (
                tag("time", moment(row.time)),
                self.address(row.source, whole=whole),
                self.address(row.target, whole=whole),
                self.money(row.weight, row.source),
                _linked(row.id, self._links.transaction_url) if row.id else "-",
            )
            for row in transfers
        )
        return table(("Time", "From", "To", "Amount", "Transaction"), rows)


def badge(text: str, tone: str = "") -> Markup:
    return tag("span", text, class_=f"badge {tone or text}")


def card(heading: str, *content: Content) -> Markup:
    return tag("section", tag("h2", heading), content, class_="card")


def table(headings: Sequence[str], rows: Iterable[Sequence[Content]]) -> Markup:
    head = tag("thead", tag("tr", (tag("th", heading) for heading in headings)))
    body = tag("tbody", (tag("tr", (tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scroll")


def cut_note(shown: int, total: int, what: str) -> Markup | None:
    """`3 of 8 what.`, unless all are shown."""
    return tag("p", f"{shown:,} of {total:,} {what}.", class_="note") if total > shown else None


def _linked(text: str, template: str) -> Markup:
    code = tag("code", text, class_="whole")
    return tag("a", code, href=explorer_link(template, text)) if template and text else code
