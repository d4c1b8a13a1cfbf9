"""Whole evidence and open alerts in the history, and the way there from version 1."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest
from msgspec.structs import replace

from streamd.findings.records import Evidence, Findings, Transfer
from streamd.state import evidence
from streamd.state.folder import HISTORY
from streamd.state.history import History
from tests.state.make_fixture import FIXTURES
from tests.support.records import alert, resolved

ROWS = [Transfer("a", "b", 1.0, float(time), f"tx{time}") for time in range(5)]


@pytest.fixture
def history(tmp_path):
    with closing(History(tmp_path / HISTORY)) as history:
        yield history


def hand_over(history, transfers, withdrawn=()):
    history.record(Findings(evidence=(Evidence("f", tuple(transfers), tuple(withdrawn)),)))


def test_a_repeat_changes_nothing_but_equal_transfers_stay_two(history):
    for _ in range(2):
        hand_over(history, [ROWS[1], ROWS[0], ROWS[0]])
    assert history.evidence.of("f") == [ROWS[0], ROWS[0], ROWS[1]]
    hand_over(history, [ROWS[2]], withdrawn=[ROWS[0], ROWS[0]])
    assert history.evidence.of("f") == ROWS[1:3]


def test_past_the_limit_the_latest_are_kept(history, monkeypatch):
    monkeypatch.setattr(evidence, "MAX_TRANSFERS", 2)
    hand_over(history, ROWS)
    history.prune(before=0.0)
    assert history.evidence.of("f") == ROWS[3:]
    assert history.evidence.findings_with("tx0", 10) == []


def test_an_update_is_stored_without_a_word_and_never_reopens_an_alert(history):
    history.outbox.open_for(["sink"], limit=100)
    first = alert("a")
    grown = replace(first, summary="It grew.", members=("new",))
    history.record(Findings(alerts=(first,)))
    assert history.record(Findings(updates=(grown,))) == []
    assert (history.alerts(node="new"), history.outbox.size("sink")) == ([grown], 1)
    history.record(
        Findings.concat([Findings(updates=(first,)), Findings(alerts=(resolved(grown),))])
    )
    history.record(Findings(updates=(first,)))
    assert history.alert("a") == resolved(grown)


@pytest.mark.parametrize("read_only", [False, True])
def test_a_version_1_history_opens_whole_and_gains_the_new_indexes(tmp_path, read_only):
    folder = shutil.copytree(FIXTURES / "format-1", tmp_path / "state")
    expected, before = (
        json.loads((folder / "expected.json").read_text()),
        (folder / HISTORY).read_bytes(),
    )
    with closing(History(folder / HISTORY, read_only=read_only)) as history:
        assert {it.id: it.status for it in history.each_alert()} == expected["alerts"]
        communities = list(history.each_community())
        assert {it.id for it in communities} == expected["communities"].keys()
        for it in communities:
            assert it.id in history.evidence.findings_with(it.evidence[0].id, 100)
            assert it in history.communities(since=it.first_seen, until=it.first_seen)
    with closing(sqlite3.connect(folder / HISTORY)) as file:
        assert file.execute("PRAGMA user_version").fetchone() == (1 if read_only else 3,)
    assert ((folder / HISTORY).read_bytes() == before) == read_only
