import errno
import os
from contextlib import closing

import numpy as np
import pytest

from connectors.errors import InputError
from streamd.state.folder import StateFolder


@pytest.fixture
def folder(tmp_path):
    with closing(StateFolder(tmp_path)) as folder:
        yield folder


def save(folder, *numbers):
    for number in numbers:
        folder.save([("number", np.array([number]))])


def loaded(folder, notify=print):
    return folder.load(notify)["number"][0]


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def test_the_newest_of_two_checkpoints_is_loaded(folder):
    assert folder.load(print) is None
    save(folder, 1, 2, 3)
    assert loaded(folder) == 3
    assert set(contents(folder.path)) == {"checkpoint", "checkpoint.previous", "lock"}


def test_a_damaged_checkpoint_gives_way_and_never_replaces_the_sound_one(folder):
    save(folder, 1, 2)
    os.truncate(folder.path / "checkpoint", 40)
    notes = []
    assert loaded(folder, notes.append) == 1
    assert "cut short" in notes[0]
    save(folder, 3)
    os.truncate(folder.path / "checkpoint", 0)
    assert loaded(folder) == 1
    assert (folder.path / "checkpoint.damaged").stat().st_size == 40


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"checkpoint": b"", "checkpoint.previous": b"x" * 99}, "Restore a backup"),
        ({"checkpoint": b"STREAMD\n\x63\0\0\0"}, "version 99"),
    ],
)
def test_a_refusal_changes_nothing(folder, damage, message):
    save(folder, 1, 2)
    for name, data in damage.items():
        (folder.path / name).write_bytes(data)
    before = contents(folder.path)
    with pytest.raises(InputError, match=message):
        folder.load(print)
    assert contents(folder.path) == before


def test_a_full_disk_leaves_both_checkpoints_and_no_litter(folder):
    save(folder, 1, 2)
    before = contents(folder.path)

    def arrays():
        yield "number", np.array([3])
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        folder.save(arrays())
    assert contents(folder.path) == before


def test_a_folder_has_one_owner_at_a_time(tmp_path):
    with closing(StateFolder(tmp_path)), pytest.raises(InputError, match="in use"):
        StateFolder(tmp_path)
    StateFolder(tmp_path).close()


def test_a_file_in_its_place_is_named(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(InputError, match="cannot keep state in"):
        StateFolder(tmp_path / "state")
