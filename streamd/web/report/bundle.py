"""A case to hand over: its report and its data in one ZIP file, with their checksums."""

from __future__ import annotations

import hashlib
import io
import zipfile
from collections.abc import Iterator
from typing import NamedTuple

from streamd.web.context import RequestContext
from streamd.web.exports import FORMATS
from streamd.web.labels import labeller
from streamd.web.lists import alert_columns, as_csv, fields
from streamd.web.report.case import case_report
from streamd.web.report.dossier import Dossier, Entry, Said, labels_in, trail_of


class _Place(NamedTuple):
    fate: str
    address: str
    label: str
    amount: float
    unit: str
    about: str


def case_bundle(context: RequestContext, dossier: Dossier) -> bytes:
    """`sha256sum -c SHA256SUMS` checks its files."""
    subgraph, unit_of = dossier.subgraph, context.past.unit_of
    label, (_, transfers) = labeller(context.engine.monitor), FORMATS["csv"]
    files = {
        "report.html": case_report(context, dossier),
        "transfers.csv": transfers(subgraph, unit_of(subgraph.any_name()), label),
        "alerts.csv": as_csv(alert_columns(unit_of), dossier.alerts),
        "whereabouts.csv": as_csv(fields(*_Place._fields), _places(context, dossier)),
        "labels.csv": as_csv(fields(*Said._fields), labels_in(context, dossier)),
        "trail.csv": as_csv(fields(*Entry._fields), trail_of(dossier)),
    }
    sums = "".join(f"{hashlib.sha256(body).hexdigest()}  {name}\n" for name, body in files.items())
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as bundle:
        for name, body in {**files, "SHA256SUMS": sums.encode()}.items():
            bundle.writestr(f"{subgraph.file_stem()}/{name}", body)
    return stream.getvalue()


def _places(context: RequestContext, dossier: Dossier) -> Iterator[_Place]:
    """A row without an address has what is at none, or at those that are not listed."""
    label = labeller(context.engine.monitor)
    for location in dossier.money.locations:
        for part in location.parts:
            unit = context.past.unit_of(part.node or dossier.subgraph.any_name())
            rows = [(it.node, label(it.node).label, it.amount) for it in part.largest]
            if not rows or part.addresses > len(rows):
                rows.append(("", "", part.amount - sum(it.amount for it in part.largest)))
            yield from (_Place(part.fate, *row, unit, location.about) for row in rows)
