"""Triage and labels: what they keep quiet, and what they survive."""

import resource
import sqlite3
from contextlib import closing

import pytest
from msgspec.structs import replace

from connectors.errors import InputError
from connectors.tags import Tag
from streamd.daemon.recorder import record_and_page
from streamd.findings.records import Evidence, Findings, Transfer
from streamd.state import notes as module
from streamd.state import notes_file
from streamd.state.folder import HISTORY, NOTES, StateFolder
from streamd.state.history import History
from streamd.state.notes import Notes
from tests.support.records import alert, community, resolved


@pytest.fixture
def history(tmp_path):
    with closing(History(tmp_path / HISTORY, live=True)) as history:
        history.outbox.open_for(["sink"], limit=100)
        yield history


def sent(history, *alerts):
    """Record alerts, and take what then waits for the sink."""
    record_and_page(history, Findings(alerts=alerts))
    waiting = history.outbox.peek("sink", 100)
    history.outbox.acknowledge(waiting)
    return [(it.id, it.status, it.severity) for it in waiting.values()]


def trail(history, id):
    return [(it.state, it.automatic) for it in history.notes.triage_of([id])[id].trail]


def test_a_note_keeps_the_state_and_a_state_keeps_the_note(history):
    history.notes.set_triage(alert("a"), "reviewing", "first")
    history.notes.set_triage(alert("a"), None, "second")
    history.notes.set_triage(alert("a"), "escalated", "")
    triage = history.notes.triage_of(["a", "b"])
    assert (list(triage), triage["a"].state, triage["a"].note) == (["a"], "escalated", "second")
    assert [it.state for it in triage["a"].trail] == ["reviewing", "reviewing", "escalated"]


def test_a_dismissed_alert_is_not_refreshed_until_it_becomes_more_severe(history):
    first = alert("a", node="x")
    sent(history, first)
    assert [it.id for it in history.outbox.firing("sink")] == ["a"]
    history.notes.set_triage(first, "dismissed", "payroll")
    assert history.outbox.firing("sink") == []
    assert sent(history, replace(first, severity="critical")) == [("a", "firing", "critical")]
    assert trail(history, "a") == [("dismissed", False), ("new", True)]


@pytest.mark.parametrize("case", [{"node": "x", "name": "central_node"}, {"case": "c"}])
def test_a_dismissed_case_that_comes_back_is_quiet_unless_it_is_worse(history, case):
    first, again = alert("a", **case), alert("b", time=300.0, **case)
    sent(history, first)
    history.notes.set_triage(first, "dismissed", "")
    assert sent(history, resolved(first)) == [("a", "resolved", "warning")]
    assert sent(history, again, resolved(again, 400.0)) == []
    assert trail(history, "b") == [("dismissed", True)]
    others = (
        alert("c", severity="critical", **case),
        alert("d", **case | {"name": "exposure"}),
        alert("e", case="another"),
    )
    assert [id for id, _, _ in sent(history, *others)] == ["c", "d", "e"]


def test_reopening_a_case_lets_it_page_again(history):
    sent(history, first := alert("a", node="x"))
    history.notes.set_triage(first, "dismissed", "")
    history.notes.set_triage(first, "new", "")
    assert sent(history, alert("b", node="x")) == [("b", "firing", "warning")]


def test_retention_spares_a_triaged_alert_with_its_community_and_evidence(history):
    kept, rows = resolved(alert("kept", community="c")), (Transfer("a", "b", 1.0, 5.0, "tx"),)
    alerts, evidence = (
        (kept, resolved(replace(alert("gone"), severity="info"))),
        (Evidence("kept", rows), Evidence("gone", rows)),
    )
    history.record(Findings((community("c", status="dissolved"),), alerts, evidence=evidence))
    history.notes.set_triage(kept, "dismissed", "why")
    history.prune(before=1e9)
    assert [it.id for it in history.each_alert()] == ["kept"]
    assert history.community("c") is not None
    assert history.evidence.findings_with("tx", 10) == ["kept"]


def test_clearing_the_state_folder_leaves_the_notes(tmp_path):
    with closing(History(tmp_path / HISTORY)) as history:
        history.notes.set_triage(alert("a"), "escalated", "mine")
    with closing(StateFolder(tmp_path)) as folder:
        folder.clear()
    with closing(Notes(tmp_path / NOTES)) as notes:
        assert notes.triage_of(["a"])["a"].note == "mine"
        assert notes.summaries() == {"a": "A ring formed."}


def test_reading_makes_no_file_and_sees_one_that_another_process_makes(tmp_path):
    with closing(Notes(tmp_path / NOTES)) as reader, closing(Notes(tmp_path / NOTES)) as writer:
        assert (reader.labels(), reader.dismissed(), list(tmp_path.iterdir())) == ([], [], [])
        writer.set_label("x", label="Shop")
        assert reader.label("x").label == "Shop"


def test_labels_come_as_tags_and_a_removed_one_as_none(history):
    notes = history.notes
    notes.set_label("x", label="Old", watch=True)
    notes.set_label("x", label="New")
    assert notes.label_tags() == {"x": Tag("x", "New", source=module.LABEL_SOURCE, watch=True)}
    notes.set_label("x", label="", watch=False)
    assert notes.label_tags(["x"]) == {"x": None}


def test_the_trail_and_the_labels_have_limits(history, monkeypatch):
    monkeypatch.setattr(module, "MAX_TRAIL", 1)
    monkeypatch.setattr(module, "MAX_LABELS", 1)
    history.notes.set_triage(alert("a"), "reviewing", "")
    history.notes.set_label("x", label="One")
    history.notes.set_label("x", label="Still one")
    with pytest.raises(InputError, match="at most 1 changes"):
        history.notes.set_triage(alert("a"), "escalated", "")
    with pytest.raises(InputError, match="move some to a watchlist"):
        history.notes.set_label("y", label="Two")


def test_a_damaged_file_of_notes_is_refused_untouched(tmp_path):
    (tmp_path / NOTES).write_bytes(damaged := b"not a database" * 100)
    with pytest.raises(InputError, match=r"notes\.sqlite is damaged"):
        History(tmp_path / HISTORY)
    assert (tmp_path / NOTES).read_bytes() == damaged


@pytest.mark.parametrize("restarted", [False, True])
def test_an_emptied_file_is_reported_and_holds_up_no_alert(history, tmp_path, restarted):
    old = resolved(alert("old"))
    sent(history, old)
    history.notes.set_triage(old, "escalated", "keep this")
    (tmp_path / NOTES).write_bytes(b"")
    if restarted:
        history.notes.close()
        history.notes = Notes(tmp_path / NOTES)
        assert history.notes.labels() == []
    assert "notes.sqlite is empty" in history.notes.problem
    assert sent(history, alert("a")) == [("a", "firing", "warning")]
    with pytest.raises(OSError, match="Restore a backup"):
        history.notes.set_label("x", watch=True)
    history.prune(before=1e9)
    assert {it.id for it in history.each_alert()} == {"old", "a"}
    assert (tmp_path / NOTES).read_bytes() == b""


def test_a_first_note_on_a_full_disk_fails_alone(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with closing(Notes(tmp_path / NOTES)) as notes:
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
        try:
            with pytest.raises(OSError, match=r"notes\.sqlite"):
                notes.set_triage(alert("a"), "escalated", "mine")
            assert (notes.triage_of(["a"]), notes.problem) == ({}, "")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert list(tmp_path.iterdir()) == []
        notes.set_triage(alert("a"), "escalated", "mine")
        assert notes.triage_of(["a"])["a"].note == "mine"


def test_an_alert_is_sent_while_another_program_locks_the_notes(history, tmp_path, monkeypatch):
    impatient = notes_file.NOTES_SCHEMA._replace(lock_seconds=0.01)
    monkeypatch.setattr(notes_file, "NOTES_SCHEMA", impatient)
    monkeypatch.setattr(notes_file, "_REST_SECONDS", 0.0)
    sent(history, dismissed := alert("a", node="x"))
    history.notes.set_triage(dismissed, "dismissed", "")
    assert history.outbox.firing("sink") == []
    with closing(sqlite3.connect(tmp_path / NOTES)) as other:
        other.execute("BEGIN EXCLUSIVE")
        assert sent(history, alert("b", severity="critical")) == [("b", "firing", "critical")]
        assert [it.id for it in history.outbox.firing("sink")] == ["b"]
        history.prune(before=0)
        assert "database is locked" in history.notes.problem
    assert sent(history, alert("c", node="x")) == []
    assert history.notes.problem == ""
