"""The routes that write, and those that read back what was written: triage, notes and labels."""

import io
from typing import Annotated

import msgspec
import yaml
from fastapi import Depends, HTTPException
from msgspec import UNSET, Meta, UnsetType
from msgspec.structs import asdict

from connectors.addresses import spelled
from connectors.errors import InputError
from connectors.spreadsheet import write_csv
from connectors.wording import iso_moment
from streamd.alerts.triage import TriageState
from streamd.state.notes import LABEL_SOURCE, Label, Triage
from streamd.web.context import RequestContext
from streamd.web.lists import LABEL_COLUMNS, as_csv
from streamd.web.routes.findings import FindingRoutes
from streamd.web.routes.parameters import Download, Limit, ListFormat, Offset, Page
from streamd.web.routes.writing import By, json_body

MAX_NOTE = 10_000  # characters, as the next
MAX_ADDRESS = 500


class TriageEdit(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Without a state, the alert keeps the one that it has."""

    state: TriageState | None = None
    note: Annotated[str, Meta(max_length=MAX_NOTE)] | None = None


class LabelEdit(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A field that is left out stays as it is."""

    label: Annotated[str, Meta(max_length=200)] | UnsetType | None = UNSET
    category: Annotated[str, Meta(max_length=100)] | UnsetType | None = UNSET
    watch: bool | UnsetType = UNSET


class CaseworkRoutes:
    def __init__(self, context: RequestContext) -> None:
        self._context, self._notes = context, context.history.notes

    def set_triage(
        self, id: str, edit: Annotated[TriageEdit, Depends(json_body(TriageEdit))], by: By
    ) -> Triage:
        """Set an alert's state, add a note, or both. It is on the disk when this answers."""
        alert = FindingRoutes(self._context).stored_alert(id)
        if not (edit.state or edit.note):
            raise HTTPException(422, "body: give a state, a note or both")
        try:
            self._notes.set_triage(alert, edit.state, edit.note or "", by)
        except InputError as error:
            raise HTTPException(409, f"Not saved: {error}.") from None
        return self._notes.triage_of([id])[id]

    def set_label(
        self, address: str, edit: Annotated[LabelEdit, Depends(json_body(LabelEdit))], by: By
    ) -> Label:
        """Label or watch an address. One left with no label, category or watch is forgotten."""
        if not 0 < len(spelled(address)) <= MAX_ADDRESS:
            raise HTTPException(422, f"address: give 1 to {MAX_ADDRESS} characters")
        changes = {
            name: value if isinstance(value, bool) else (value or "").strip()
            for name, value in asdict(edit).items()
            if value is not UNSET
        }
        if not changes:
            raise HTTPException(422, "body: give a label, a category or watch")
        try:
            label = self._notes.set_label(address, by, **changes)
        except InputError as error:
            raise HTTPException(409, f"Not saved: {error}.") from None
        self._context.apply_labels(label.address)
        return label

    def label(self, address: str) -> Label:
        """What was written about an address here. Watchlists are in `nodes`."""
        if (label := self._notes.label(address)) is None:
            raise HTTPException(404, f'"{address}" has no label.')
        return label

    def labels(
        self,
        category: str | None = None,
        watch: bool | None = None,
        limit: Limit = 50,
        offset: Offset = 0,
        format: ListFormat = "json",
    ) -> Page[Label] | Download:
        """The labels, latest change first."""
        labels = sorted(self._notes.labels(), key=lambda label: -(label.time or 0))
        labels = [
            it for it in labels if category in (None, it.category) and watch in (None, it.watch)
        ]
        if format == "csv":
            return Download(as_csv(LABEL_COLUMNS, labels), "text/csv", "streamd-labels.csv")
        return Page(labels[offset : offset + limit], len(labels), offset, limit)

    def tagpack(self) -> Download:
        """Every label as a GraphSense TagPack, which `--watch` reads too."""
        graph = self._context.engine.graph
        pack = {
            "title": "Labels made in streamd",
            "creator": "streamd",
            "source": LABEL_SOURCE,
            "tags": [
                {
                    "address": it.address,
                    "label": it.label or it.category or "watched",
                    **({"category": it.category} if it.category else {}),
                    **({"currency": unit} if (unit := graph.unit_of(it.address)) else {}),
                    "lastmod": iso_moment(it.time or 0)[:10],
                    "context": msgspec.json.encode({"watch": it.watch}).decode(),
                }
                for it in self._notes.labels()
            ],
        }
        body = yaml.safe_dump(pack, sort_keys=False, allow_unicode=True).encode()
        return Download(body, "application/yaml", "streamd-labels.yaml")

    def notes(self) -> Download:
        """Every change of triage with its note, as CSV, also of alerts that are no longer there."""
        summaries = self._notes.summaries()
        triage = self._notes.triage_of(list(summaries))
        rows = [(id, change) for id in summaries for change in triage[id].trail]
        stream = io.StringIO()
        columns = {
            "alert": [id for id, _ in rows],
            "time": [iso_moment(change.time) for _, change in rows],
            "state": [change.state for _, change in rows],
            "note": [change.note for _, change in rows],
            "summary": [summaries[id] for id, _ in rows],
            "author": [change.author for _, change in rows],
        }
        write_csv(stream, columns)
        return Download(stream.getvalue().encode(), "text/csv", "streamd-notes.csv")
