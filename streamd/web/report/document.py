"""What the reports share: a page that needs no script, network or other file, and its parts."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Container, Iterable, Sequence
from importlib.resources import files
from urllib.parse import quote

from connectors.addresses import without_asset
from connectors.wording import exact, moment, short, title
from streamd.findings.records import Alert, Fate, Held, Part, Transfer
from streamd.web.context import RequestContext
from streamd.web.labels import labeller, likely_services
from streamd.web.markup import Content, Markup, tag

_FOOTER = "A finding is a pattern in the transfers: a lead, not proof of wrongdoing."
# The dashboard's `wording.js` has the same words.
FATES: dict[Fate, str] = {
    "at_services": "Reached services",
    "at_likely_services": "Reached likely services",
    "resting": "Rests at addresses",
    "not_followed": "Not followed further",
    "unseen": "Unseen, for lack of call traces",
    "fees": "Paid as fees",
    "no_address": "Paid to no address",
    "diluted": "Split too finely to follow",
}


def document(heading: str, sections: Content) -> bytes:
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
        f"{tag('title', heading)}<style>{style}</style>"
    )
    body = tag("body", tag("main", sections, tag("footer", _FOOTER)))
    return f'<!doctype html>\n<html lang="en"><head>{head}</head>\n{body}</html>\n'.encode()


class Names:
    """Addresses and transfers with their labels, units and links to an explorer."""

    def __init__(self, context: RequestContext) -> None:
        self.label = labeller(context.engine.monitor)
        self._engine, self._links = context.engine, context.engine.config.dashboard
        self._unit_of = context.past.unit_of
        self._shortened: dict[str, str] = {}  # names, by their short form

    def address(self, name: str, *, whole: bool = True) -> Content:
        marks = self.label(name)
        url = self._links.address_url
        # Two addresses are never shortened alike: the later one is shown whole.
        brief = short(address := without_asset(self._engine.graph.address_of(name)))
        whole = whole or self._shortened.setdefault(brief, address) != address
        text = _linked(name, url) if whole else tag("code", brief, title=name)
        tone = "watched" if marks.watched else "labelled"
        return text, (" ", badge(marks.label, tone)) if marks.label else None

    def money(self, value: float, node: str) -> Markup:
        """With every digit, in the asset of `node`."""
        return tag("span", exact(value, self._unit_of(node)), class_="number")

    def sum(self, value: float, node: str) -> Markup:
        """As `money`, for a figure that was computed."""
        return self.money(without_noise(value), node)

    def services(self, names: Iterable[str]) -> dict[str, str]:
        return likely_services(self._engine, names)

    def breakdown(self, parts: Iterable[Part], node: str, named: int = 0) -> Markup:
        """Where some money is, with the `named` largest places of each part.

        A part that names no node is in the asset of `node`.
        """
        rows = (
            (
                FATES[part.fate],
                self.sum(part.amount, part.node or node),
                f"{part.addresses:,}" if part.addresses else "",
                [
                    tag("div", self.address(it.node), " ", self.sum(it.amount, it.node))
                    for it in part.largest[:named]
                ],
            )
            for part in parts
        )
        headings = ("Part", "Amount", "Addresses", "The largest")[: 4 if named else 3]
        return table(headings, (row[: len(headings)] for row in rows))

    def place_table(self, places: Iterable[Held]) -> Markup:
        rows = ((self.address(it.node), self.sum(it.amount, it.node)) for it in places)
        return table(("Address", "Amount"), rows)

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


def without_noise(value: float) -> float:
    """A computed amount without the last digits, which are those of rounding."""
    return float(f"{value:.13g}")


def rise_of(alert: Alert) -> str:
    """What happened at its `raised_time`."""
    return f"raised from {alert.raised_from}" if alert.raised_from else "fired again"


def byline(alert: Alert) -> str:
    """Its id and its case's, when it fired, and when it last rose in severity."""
    case = f" of case {alert.case}" if alert.case else ""
    rise = "" if alert.raised_time is None else f" · {rise_of(alert)} {moment(alert.raised_time)}"
    return f"Alert {alert.id}{case} · fired {moment(alert.time)}{rise}"


def alert_table(alerts: Iterable[Alert], drawn: Container[str | None] = ()) -> Markup:
    """An alert whose community is among those `drawn` on this page links to it."""
    rows = (
        (
            badge(alert.severity),
            tag("time", moment(alert.latest_time), title=byline(alert)),
            (
                tag("strong", f"{title(alert.name)}. "),
                f"{alert.summary} ",
                tag("a", "Drawing", href=f"#{alert.community}") if alert.community in drawn else "",
            ),
        )
        for alert in alerts
    )
    return table(("Severity", "Fired or raised", "What happened"), rows)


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
    """`template` is a block explorer's URL, with `{}` in place of the address or transaction."""
    code, url = tag("code", text, class_="whole"), template.replace("{}", quote(text, safe=""))
    return tag("a", code, href=url) if template and text else code
