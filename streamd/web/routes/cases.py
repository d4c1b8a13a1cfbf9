"""The routes that list cases, and those by which people work on them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

import msgspec
from fastapi import Depends, HTTPException, Query
from msgspec import UNSET, Meta, UnsetType
from msgspec.structs import replace

from connectors.errors import InputError
from streamd.findings.records import CaseStatus, Severity
from streamd.state.audit import Author
from streamd.state.case_changes import CaseChanges, changing_cases
from streamd.state.case_notes import CaseState
from streamd.state.caseload import Caseload, StateFilter, WorkedCase
from streamd.web.context import RequestContext
from streamd.web.lists import CASE_COLUMNS, as_csv
from streamd.web.routes.casework import MAX_ADDRESS, MAX_NOTE
from streamd.web.routes.findings import FindingRoutes, stored
from streamd.web.routes.parameters import (
    ALL_TIME,
    Download,
    During,
    Limit,
    ListFormat,
    Offset,
    Page,
)
from streamd.web.routes.writing import By, json_body

_Note = Annotated[str, Meta(max_length=MAX_NOTE)]
_Title = Annotated[str, Meta(max_length=300, pattern=r"\S")]
_Person = Annotated[str, Meta(max_length=200)]
_Names = tuple[Annotated[str, Meta(max_length=MAX_ADDRESS, pattern=r"\S")], ...]


class NewCase(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Its alerts leave the cases that they were in, so this also splits a case."""

    title: _Title
    severity: Severity = "warning"  # the least that it has, whatever its alerts
    addresses: _Names = ()
    alerts: _Names = ()
    note: _Note = ""
    assignee: _Person = ""


class CaseEdit(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A field that is left out stays as it is."""

    state: CaseState | None = None
    note: _Note | None = None
    assignee: _Person | UnsetType | None = UNSET  # null or "" for nobody
    title: _Title | None = None
    add_addresses: _Names = ()
    remove_addresses: _Names = ()
    add_alerts: _Names = ()
    merge: str | None = None  # a case that becomes part of this one
    separate: str | None = None  # one that a person had merged into it


class CaseRoutes:
    def __init__(self, context: RequestContext) -> None:
        self._context, self._history = context, context.history
        self._findings = FindingRoutes(context)

    def cases(
        self,
        state: Annotated[
            StateFilter | None, Query(description="`pending` is the queue: what needs a person.")
        ] = None,
        assignee: str | None = None,
        unassigned: Annotated[bool, Query(description="With `assignee`: those too.")] = False,
        status: Annotated[
            CaseStatus | None, Query(description="Without it, all that have not merged.")
        ] = None,
        severity: Severity | None = None,
        member: str | None = None,
        members: Annotated[bool, Query(description="Whether items list their addresses.")] = True,
        limit: Limit = 50,
        offset: Offset = 0,
        period: During = ALL_TIME,
        format: ListFormat = "json",
    ) -> Page[WorkedCase] | Download:
        """Cases, the gravest first; with dates, those whose alerts span a time between them."""
        caseload = Caseload(self._history)
        wanted = {"status": status, "severity": severity, "member": member, **vars(period)}
        ids = caseload.find(state=state, assignee=assignee, unassigned=unassigned, **wanted)
        read = caseload.absorbed if status == "merged" else caseload.case
        if format == "csv":
            rows = as_csv(CASE_COLUMNS, filter(None, map(read, ids)))
            return Download(rows, "text/csv", "streamd-cases.csv")
        items = [*filter(None, map(read, ids[offset : offset + limit]))]
        items = items if members else [replace(it, members=()) for it in items]
        return Page(items, len(ids), offset, limit)

    def open_case(
        self, edit: Annotated[NewCase, Depends(json_body(NewCase))], by: By
    ) -> WorkedCase:
        """Open a case by hand, with any addresses and alerts."""
        now = self._context.engine.summary().watermark or 0.0
        with self._changing(by, edit.note) as changes:
            case = changes.open(edit.title.strip(), edit.severity, now)
            assignee = edit.assignee or UNSET
            contents = CaseEdit(
                assignee=assignee, add_addresses=edit.addresses, add_alerts=edit.alerts
            )
            self._apply(changes, case, contents)
        return self._findings.case(case.id)

    def change_case(
        self, id: str, edit: Annotated[CaseEdit, Depends(json_body(CaseEdit))], by: By
    ) -> WorkedCase:
        """Change a case: all that is asked, or nothing. `closed` needs a note, as its reason."""
        note = (edit.note or "").strip()
        if (edit := replace(edit, note=None)) == CaseEdit() and not note:
            raise HTTPException(422, "body: give a state, a note, an assignee or another change")
        if edit.state == "closed" and not note:
            raise HTTPException(422, "note: say why the case is closed")
        if edit.state and (edit.add_alerts or edit.merge or edit.separate):
            raise HTTPException(422, "state: change a case's alerts first, and then its state")
        with self._changing(by, note) as changes:
            case = stored(changes.caseload.case(id), "case", id)
            if note and not edit.state:
                changes.note(case)
            self._apply(changes, case, edit)
        return self._findings.case(case.id)

    def _apply(self, changes: CaseChanges, case: WorkedCase, edit: CaseEdit) -> None:
        if edit.state:
            changes.set_state(case, edit.state)
        if edit.merge:
            changes.merge(case, stored(changes.caseload.case(edit.merge), "case", edit.merge))
        if edit.separate:
            changes.separate(case, edit.separate)
        if edit.assignee is not UNSET:
            changes.assign(case, (edit.assignee or "").strip())
        if edit.title:
            changes.rename(case, edit.title.strip())
        if edit.remove_addresses:
            given = edit.remove_addresses
            names = [it if it in case.added else self._context.node_named(it) for it in given]
            changes.remove_addresses(case, names)
        if edit.add_addresses:
            changes.add_addresses(case, self._nodes(edit.add_addresses))
        if edit.add_alerts:
            changes.take_alerts(case, [*map(self._findings.stored_alert, edit.add_alerts)])

    def _nodes(self, typed: Sequence[str]) -> list[str]:
        return [*dict.fromkeys(map(self._context.node_named, typed))]

    @contextmanager
    def _changing(self, by: Author, note: str) -> Iterator[CaseChanges]:
        try:
            with changing_cases(self._history, by, note) as changes:
                yield changes
        except InputError as error:
            raise HTTPException(409, f"Not saved: {error}.") from None
