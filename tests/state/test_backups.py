"""The audit trail only grows, and the notes can be put back."""

import shutil
import sqlite3
from contextlib import closing

import pytest
from typer.testing import CliRunner

from connectors.errors import InputError
from streamd.cli.main import build_app
from streamd.state import backups
from streamd.state.audit import Author
from streamd.state.backups import back_up, backing_up, backups_in, restore_notes
from streamd.state.folder import NOTES, StateFolder
from streamd.state.notes import Notes
from streamd.state.users import Users
from tests.state.make_fixture import FIXTURES
from tests.support.daemon import eventually

ANA, DAY = Author("ana"), 86_400


@pytest.fixture
def notes(tmp_path):
    with closing(Notes(tmp_path / NOTES)) as notes:
        yield notes


def label(folder, address):
    with closing(Notes(folder / NOTES)) as notes:
        notes.set_label(address, ANA, label="seen")
        return back_up(notes)


def labelled(path):
    with closing(Notes(path, read_only=True)) as notes:
        return [it.address for it in notes.labels()]


@pytest.mark.parametrize("statement", ["DELETE FROM audit", "UPDATE audit SET author = 'ben'"])
def test_the_audit_cannot_be_cut_or_changed(notes, statement):
    notes.set_label("x", ANA, label="Shop")
    with pytest.raises(sqlite3.IntegrityError, match="only grows"), notes.writing(ANA) as write:
        write.execute(statement)


def test_a_write_and_its_entry_stand_or_fall_together(notes):
    with pytest.raises(RuntimeError, match="must be recorded"), notes.writing(ANA) as write:
        write.execute("INSERT INTO labels VALUES ('x', 'Shop', '', 0, 0)")
    with pytest.raises(ZeroDivisionError), notes.writing(ANA):
        notes.set_label("y", ANA, label="Shop")
        raise ZeroDivisionError
    assert (notes.labels(), notes.audit.changes()) == ([], [])


def test_a_week_of_days_and_the_one_before_the_last_are_kept(tmp_path, monkeypatch):
    for turn in range(30):  # three a day, from 1970-01-01
        monkeypatch.setattr(backups.time, "time", lambda turn=turn: turn * DAY / 3)
        label(tmp_path, f"a{turn}")
    assert [len(labelled(it)) for it in backups_in(tmp_path)] == [30, 29, 27, 24, 21, 18, 15, 12]


def test_nothing_is_backed_up_twice_and_a_change_is_by_itself(notes, tmp_path, monkeypatch):
    monkeypatch.setattr(backups, "_LOOK_SECONDS", 0.01)
    assert (back_up(notes), list(tmp_path.iterdir())) == (None, [])
    with backing_up(notes):
        notes.set_label("a", ANA, label="first")
        eventually(lambda: backups_in(tmp_path), "a backup")
        notes.set_label("b", ANA, label="just before the stop")
    assert labelled(backups_in(tmp_path)[0]) == ["a", "b"]
    assert back_up(notes) is None


def spoil_a_page(path):
    with path.open("r+b") as file:
        file.seek(4096)
        file.write(b"\xff" * 4096)


LOSSES = {
    "emptied": lambda path: path.write_bytes(b""),
    "overwritten": lambda path: path.write_bytes(b"not a database" * 999),
    "a page spoiled": spoil_a_page,
    "deleted": lambda path: path.unlink(),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_loss_replaces_no_backup_and_one_command_undoes_it(notes, tmp_path, loss):
    kept = label(tmp_path, "a")
    notes.set_label("b", ANA, label="after the backup")
    LOSSES[loss](tmp_path / NOTES)
    with backing_up(notes):
        pass
    assert kept in backups_in(tmp_path)
    assert all("a" in labelled(it) for it in backups_in(tmp_path))
    result = CliRunner().invoke(build_app(("restore",)), ["restore", str(tmp_path)])
    assert "Restored the notes" in result.output
    with closing(Notes(tmp_path / NOTES)) as restored:
        assert (restored.label("a").label, restored.audit.changes()[0].kind) == ("seen", "notes")
    assert len(list(tmp_path.glob(f"{NOTES}.replaced-*"))) == (loss != "deleted")


def test_notes_begun_afresh_push_out_no_backup_of_the_lost_ones(tmp_path):
    kept = label(tmp_path, "old")
    (tmp_path / NOTES).unlink()
    for turn in range(4):
        label(tmp_path, f"new{turn}")
    used, set_aside = restore_notes(tmp_path, ANA)
    assert (used, labelled(tmp_path / NOTES), len(labelled(set_aside))) == (kept, ["old"], 4)
    with pytest.raises(InputError, match="is sound, so nothing was changed"):
        restore_notes(tmp_path, ANA)


def test_restoring_skips_a_damaged_backup_and_brings_back_no_token(notes, tmp_path):
    users = Users(tmp_path)
    token = users.add(notes, ANA, "ben", "admin")
    sound = label(tmp_path, "a")
    users.remove(notes, ANA, "ben")
    spoil_a_page(damaged := label(tmp_path, "b"))
    (tmp_path / NOTES).write_bytes(b"")
    with closing(StateFolder(tmp_path)), pytest.raises(InputError, match="in use"):
        restore_notes(tmp_path, ANA)
    with pytest.raises(InputError, match="damaged"):
        restore_notes(tmp_path, ANA, damaged)
    assert restore_notes(tmp_path, ANA).backup == sound
    assert users.with_token(token) is None


def test_released_notes_are_backed_up_whole_and_can_be_written_over(tmp_path):
    released = FIXTURES / "format-2" / "noted" / NOTES
    shutil.copy(released, tmp_path)
    with closing(Notes(tmp_path / NOTES)) as notes:
        backup, old = back_up(notes), notes.labels()[0]
        notes.set_label(old.address, Author("ana", seen=old.version), label="Renamed")
        assert notes.audit.changes()[0].before["label"] == old.label
    assert labelled(backup) == labelled(released) != []
