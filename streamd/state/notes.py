"""What people have written: the triage of alerts, labels, our addresses, links across bridges."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec

from connectors.addresses import same_owner, spelled
from connectors.arrays import end_to_end, strings
from connectors.errors import InputError
from connectors.own import OwnAddresses
from connectors.tags import Tag
from streamd.alerts.identity import topic_of
from streamd.alerts.triage import Ruling, Standing, TriageState
from streamd.findings.records import Alert, Bridge
from streamd.state.audit import STREAMD, Author, Write
from streamd.state.case_notes import CaseNotes
from streamd.state.database import AMONG
from streamd.state.notes_file import NotesFile
from streamd.tracing.watchlist import Noted

MAX_LABELS = 100_000
MAX_TRAIL = 1000  # changes to one alert
LABEL_SOURCE = "streamd labels"

_OWN_AT_A_TIME = 50_000


class TriageChange(msgspec.Struct, frozen=True):
    time: float  # by the wall clock
    state: TriageState
    note: str
    automatic: bool  # streamd made it, and the note says why
    author: str = ""  # empty for a change from before authors were kept


class Triage(msgspec.Struct, frozen=True):
    state: TriageState = "new"
    note: str = ""  # the latest one
    trail: tuple[TriageChange, ...] = ()  # oldest first
    version: int = 0  # see `state.audit`


class Label(msgspec.Struct, frozen=True):
    address: str
    label: str = ""
    category: str = ""
    watch: bool = False
    time: float | None = None  # of the last change, by the wall clock
    version: int = 0  # see `state.audit`


class OwnAddress(msgspec.Struct, frozen=True):
    address: str
    customer: str = ""
    time: float | None = None  # when it was added or changed here; None for one from a file


def read_label(
    address: str, label: str, category: str, watch: int, time: float, version: int = 0
) -> Label:
    """From a row of the table `labels`."""
    return Label(address, label, category, bool(watch), time, version)


def _said(label: Label | None) -> dict[str, object] | None:
    """A label as the audit has it. One that says nothing is none."""
    said = {name: getattr(label, name, None) for name in ("label", "category", "watch")}
    return said if any(said.values()) else None


class Notes(NotesFile):
    """Each kind of note, read and written. What people decide about cases is under `cases`."""

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        super().__init__(path, read_only=read_only)
        self.cases = CaseNotes(self.rows)
        self._dismissed: list[str] = []  # when they were last read

    def triage_of(self, ids: Sequence[str]) -> dict[str, Triage]:
        """By alert id, for those that have ever been triaged."""
        trails: dict[str, list[TriageChange]] = {}
        versions = self.audit.versions("triage", ids)
        query = f"SELECT * FROM trail WHERE alert {AMONG} ORDER BY number"
        for _, id, when, state, note, automatic, author in self.rows(query, [ids]):
            change = TriageChange(when, state, note, bool(automatic), author or "")
            trails.setdefault(id, []).append(change)
        notes = {id: it.note for id, trail in trails.items() for it in trail if it.note}
        return {
            id: Triage(it[-1].state, notes.get(id, ""), tuple(it), versions[id])
            for id, it in trails.items()
        }

    def summaries(self) -> dict[str, str]:
        """What each triaged alert said when it was last triaged; the alert itself may be gone."""
        return dict(self.rows("SELECT alert, summary FROM triage ORDER BY latest"))

    def in_states(self, *states: TriageState) -> list[str]:
        """The ids of the triaged alerts that are in one of some states."""
        return self._ids(f"state IN ({', '.join('?' * len(states))})", states)

    def dismissed(self) -> list[str]:
        """While the file cannot be read, the ids that were last read from it."""
        self._dismissed = self._or_else(lambda: self.in_states("dismissed"), self._dismissed)
        return self._dismissed

    def triaged_by_hand(self) -> list[str] | None:
        """None while the file cannot be read."""
        return self._or_else(lambda: self._ids("by_hand"), None)

    def set_triage(
        self, alert: Alert, state: TriageState | None, note: str, by: Author = STREAMD
    ) -> None:
        """Add to an alert's trail. Without a `state` it keeps the one that it has."""
        with self.writing(by) as write:
            query = "SELECT count(*) FROM trail WHERE alert = ?"
            if write.execute(query, [alert.id]).fetchone()[0] >= MAX_TRAIL:
                raise InputError(f"an alert's trail holds at most {MAX_TRAIL:,} changes")
            self._append(write, alert, state, note, by_hand=True)

    def standings(self, cases: Callable[[], Mapping[str, str]]) -> list[Standing]:
        """The triage of the alerts of some cases and of those that have none, oldest first.

        `cases` gives each id with that of the case as it now stands. While the notes cannot be
        used there are none: a needless page does less harm than a missing one.
        """

        def read() -> list[Standing]:
            heirs = cases()
            rows = self.rows(
                "SELECT triage.alert, case_id, ifnull(topic, ''), triage.state, severity,"
                " ifnull(money, 0), automatic, by_hand FROM triage JOIN trail ON number = latest"
                f" WHERE case_id IS NULL OR case_id {AMONG} ORDER BY latest",
                [list(heirs)],
            )
            return [Standing(id, heirs.get(case), *rest) for id, case, *rest in rows]

        return self._or_else(read, []) if self._has_file() else []

    def set_rulings(self, rulings: Sequence[Ruling]) -> None:
        """Put streamd's own changes on their alerts' trails, if the notes can be written."""

        def write() -> None:
            with self.writing(STREAMD) as write:
                for alert, state, reason in rulings:
                    self._append(write, alert, state, reason, by_hand=False)

        if rulings:
            self._or_else(write, None)

    def describe(self, find: Callable[[str], Alert | None]) -> None:
        """Give each triaged alert its case as the history has it, and what version 1 lacks.

        A new replay into the folder may have given a case another id.
        """

        def write() -> None:
            known = self.rows("SELECT alert, case_id, topic FROM triage")
            rows = [
                (topic_of(alert), alert.case, alert.money, id)
                for id, case, topic in known
                if (alert := find(id)) and (topic is None or case != alert.case)
            ]
            if rows:
                with self._transaction() as writer:  # nothing that a person wrote changes
                    change = "SET topic = ?, case_id = ?, money = ifnull(money, ?)"
                    writer.executemany(f"UPDATE triage {change} WHERE alert = ?", rows)

        self._or_else(write, None)

    def label(self, address: str) -> Label | None:
        """By any spelling of the address."""
        found = (self._labels("WHERE address = ?", [name]) for name in same_owner(address))
        return next((labels[0] for labels in found if labels), None)

    def labels(self) -> list[Label]:
        """In the order of their addresses."""
        return self._labels("ORDER BY address")

    def label_tags(self, addresses: Sequence[str] = ()) -> dict[str, Tag | None]:
        """The labels of some addresses as tags, with None where there is none; by default, all."""
        labels = self._labels(f"WHERE address {AMONG}", [addresses]) if addresses else self.labels()
        return dict.fromkeys(addresses) | {
            it.address: Tag(it.address, it.label, it.category, source=LABEL_SOURCE, watch=it.watch)
            for it in labels
        }

    def noted(self) -> Noted:
        """Every label, and every address of ours that was added here."""
        query = "SELECT address, customer FROM own WHERE address > ? ORDER BY address LIMIT ?"
        last, addresses, customers = "", [strings([])], [strings([])]
        while rows := self.rows(query, [last, _OWN_AT_A_TIME]):
            addresses.append(strings([address for address, _ in rows]))
            customers.append(strings([customer for _, customer in rows]))
            last = rows[-1][0]
        own = OwnAddresses(end_to_end(addresses), end_to_end(customers))
        return Noted([*filter(None, self.label_tags().values())], own)

    def own_address(self, address: str) -> OwnAddress | None:
        """One that was added here, by any spelling."""
        rows = self.rows(f"SELECT * FROM own WHERE address {AMONG}", [same_owner(address)])
        return OwnAddress(*rows[0]) if rows else None

    def own_addresses(self, limit: int, offset: int) -> tuple[list[OwnAddress], int]:
        """Some of those that were added here, in the order of their addresses, and how many are."""
        rows = self.rows("SELECT * FROM own ORDER BY address LIMIT ? OFFSET ?", [limit, offset])
        total = self.rows("SELECT count(*) FROM own") or [(0,)]
        return [OwnAddress(*row) for row in rows], total[0][0]

    def set_own(self, address: str, customer: str | None, by: Author = STREAMD) -> None:
        """Add an address of ours or change its customer. With None, remove it."""
        address = spelled(address)
        with self.writing(by) as write:
            old = write.execute("SELECT customer FROM own WHERE address = ?", [address]).fetchone()
            after = None if customer is None else {"customer": customer}
            write.record("own", address, old and {"customer": old[0]}, after)
            if customer is None:
                write.execute("DELETE FROM own WHERE address = ?", [address])
            else:
                values = address, customer, write.time
                write.execute("INSERT OR REPLACE INTO own VALUES (?, ?, ?)", values)

    def bridges(self) -> tuple[Bridge, ...]:
        """The links across bridges, oldest first."""
        rows = self.rows("SELECT link FROM bridges ORDER BY time")
        return tuple(msgspec.json.decode(link, type=Bridge) for (link,) in rows)

    def set_bridge(self, bridge: Bridge, on: bool, by: Author = STREAMD) -> None:
        """Add a link, or remove it."""
        link = msgspec.json.encode(bridge).decode()
        ends = {"deposit": bridge.deposit.id, "payout": bridge.payout.id}
        with self.writing(by) as write:
            known = write.execute("SELECT 1 FROM bridges WHERE link = ?", [link]).fetchone()
            write.record("bridge", bridge.deposit.id, known and ends, ends if on else None)
            if on:
                write.execute("INSERT OR IGNORE INTO bridges VALUES (?, ?)", [link, write.time])
            else:
                write.execute("DELETE FROM bridges WHERE link = ?", [link])

    def set_label(self, address: str, by: Author = STREAMD, **changes: Any) -> Label:
        """Change some fields of an address's label. One that then says nothing is removed."""
        with self.writing(by) as write:
            old = self.label(address)
            address = old.address if old else spelled(address)
            new = msgspec.structs.replace(old or Label(address), **changes, time=write.time)
            version = write.record("label", address, _said(old), _said(new))
            if not _said(new):
                write.execute("DELETE FROM labels WHERE address = ?", [address])
                return Label(address)
            if not old and write.execute("SELECT count(*) FROM labels").fetchone()[0] >= MAX_LABELS:
                raise InputError(f"there are {MAX_LABELS:,} labels; move some to a watchlist")
            values = address, new.label, new.category, new.watch, new.time
            write.execute("INSERT OR REPLACE INTO labels VALUES (?, ?, ?, ?, ?)", values)
            return msgspec.structs.replace(new, version=version)

    def _append(
        self, write: Write, alert: Alert, state: str | None, note: str, *, by_hand: bool
    ) -> None:
        found = write.execute("SELECT state FROM triage WHERE alert = ?", [alert.id]).fetchone()
        before = found[0] if found else "new"
        state = state or before
        after = {"state": state, "note": note} if note else {"state": state}
        write.record("triage", alert.id, {"state": before}, after)
        number = write.execute(
            "INSERT INTO trail VALUES (NULL, ?, ?, ?, ?, ?, ?)",
            (alert.id, write.time, state, note, not by_hand, write.author),
        ).lastrowid
        write.execute(
            "INSERT OR REPLACE INTO triage VALUES (?1, ?2, ?3,"
            " ?4 OR EXISTS (SELECT 1 FROM triage WHERE alert = ?1 AND by_hand),"
            " ?5, ?6, ?7, ?8, ?9)",
            (
                *(alert.id, state, alert.severity, by_hand, alert.summary),
                *(topic_of(alert), alert.case, number, alert.money),
            ),
        )

    def _labels(self, clause: str, values: Sequence[object] = ()) -> list[Label]:
        version = "SELECT max(number) FROM audit WHERE kind = 'label' AND subject = address"
        rows = self.rows(f"SELECT *, ifnull(({version}), 0) FROM labels {clause}", values)
        return [read_label(*row) for row in rows]

    def _ids(self, where: str, values: Sequence[object] = ()) -> list[str]:
        rows = self.rows(f"SELECT json_group_array(alert) FROM triage WHERE {where}", values)
        return msgspec.json.decode(rows[0][0]) if rows else []
