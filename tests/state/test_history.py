import sqlite3
from contextlib import closing

import pytest
from msgspec.structs import replace

from connectors.errors import InputError
from streamd.findings.records import Findings
from streamd.state.history import History
from streamd.state.records import Sample
from tests.support.records import alert, community, resolved


@pytest.fixture
def history(tmp_path):
    with closing(History(tmp_path / "odd ?#% name.sqlite")) as history:
        history.outbox.open_for(["sink"], limit=100)
        yield history


def ids(records):
    return [record.id for record in records]


def test_communities_are_listed_best_first_in_their_last_state(history):
    history.record(Findings((community("x", "abc"), community("y", "cde", score=0.9))))
    moved = community("x", "abf", status="dissolved")
    history.record(Findings((moved,)))
    assert ids(history.each_community()) == ["y", "x"]
    assert (history.community("x"), history.community("z")) == (moved, None)
    assert ids(history.communities(member="c")) == ["y"]
    assert ids(history.communities(member="f", status="dissolved", shape=None)) == ["x"]
    assert ids(history.communities(limit=1, offset=1)) == ["x"]
    assert history.communities(limit=10**30, offset=10**30) == []
    assert (history.count_communities(), history.count_communities(status="active")) == (2, 1)


def test_alerts_are_found_by_node_or_member_whatever_the_name(history):
    name = "x'); DROP TABLE alerts; --\0"
    first = alert("1", node=name, figures={"share": float("inf")})
    history.record(Findings(alerts=(first, alert("2", time=150.0, members=(name, "b")))))
    assert ids(history.alerts(node=name)) == ["2", "1"]
    assert history.count_alerts(node="b", severity="warning") == 1
    assert history.alert("1") == first


def test_only_news_is_queued_when_events_are_read_twice(history):
    fired = alert("1")
    reworded, worse = replace(fired, summary="Still."), replace(fired, severity="critical")
    again = replace(fired, time=300.0)
    reports = (fired, fired, reworded, worse, resolved(worse), fired, resolved(worse), again)
    news = [fired, worse, resolved(worse), again]
    assert history.record(Findings(alerts=reports)) == news
    assert list(history.outbox.peek("sink", 10).values()) == news


def test_an_alert_is_recorded_and_queued_together_or_not_at_all(history, monkeypatch):
    def fail(*_):
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(history.outbox, "put", fail)
    with pytest.raises(OSError, match="disk is full"):
        history.record(Findings((community("x"),), (alert("1"),)))
    assert (history.count_alerts(), history.count_communities()) == (0, 0)


def test_a_full_outbox_drops_the_least_severe(history):
    history.outbox.open_for(["sink"], limit=2)
    severities = ("info", "critical", "warning")
    history.record(Findings(alerts=tuple(alert(s, severity=s) for s in severities)))
    assert ids(history.outbox.peek("sink", 10).values()) == ["critical", "warning"]
    assert history.outbox.dropped == 1


def test_rewinding_undoes_what_came_after_the_checkpoint_but_keeps_what_paged(history):
    old, ended = community("old"), community("ended", status="dissolved")
    history.generation = 4
    history.record(Findings((old, ended)))
    history.generation = 5
    later = (replace(old, status="merged"), community("new", "xyz"), community("paged"))
    history.record(Findings(later, (alert("1", community="paged"),)))
    history.rewind(4, [old], [])
    assert {c.id: c.status for c in history.each_community()} == {
        "old": "active",
        "ended": "dissolved",
        "paged": "dissolved",
    }
    assert history.communities(member="x") == []
    assert history.alert("1").status == "firing"


def test_starting_without_a_checkpoint_deletes_no_community(history):
    history.generation = 9
    history.record(Findings((community("x"),)))
    history.rewind(None, [], [])
    history.rewind(1, [], [])
    assert history.community("x").status == "dissolved"


def test_retention_spares_what_is_open_and_what_an_alert_points_to(history):
    ended = {"status": "dissolved", "time": 10.0}
    communities = community("open", time=10.0), community("gone", **ended), community("k", **ended)
    old = replace(alert("old"), severity="info")
    alerts = resolved(old, 20.0), resolved(alert("new", community="k")), alert("firing")
    history.record(Findings(communities, alerts))
    history.record_centrality([(10.0, "markov", "a", 1.0, 2), (160.0, "markov", "a", 2.0, 1)])
    history.prune(before=150.0)
    assert ids(history.each_community()) == ["k", "open"]
    assert ids(history.each_alert()) == ["firing", "new"]
    assert [point.rank for point in history.centrality("a", "markov")] == [1]


def test_a_series_is_thinned_and_ends_with_the_latest_sample(history):
    for second in range(10):
        history.record_sample(Sample(second, second, 0, 0, 0, 0))
    assert [sample.time for sample in history.series(4)] == [0, 3, 6, 9]


@pytest.mark.parametrize(
    ("statement", "message"),
    [("PRAGMA user_version = 99", "schema version 99"), ("PRAGMA application_id = 1", "not a")],
)
def test_another_version_or_program_is_refused_untouched(tmp_path, statement, message):
    path = tmp_path / "history.sqlite"
    History(path).close()
    with closing(sqlite3.connect(path)) as database:
        database.execute(statement)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        History(path)
    assert path.read_bytes() == before


def test_a_damaged_history_says_what_to_do(tmp_path):
    (tmp_path / "history.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="restore a backup, or move it away"):
        History(tmp_path / "history.sqlite")


def test_an_alert_does_not_wait_for_the_log_to_be_folded_in_and_the_next_write_does_that(tmp_path):
    path, text = tmp_path / "history.sqlite", "x" * 3_000_000
    with closing(History(path, live=True)) as history:
        history.record(Findings(alerts=(replace(alert("1"), summary=text),)))
        assert history.alert("1").summary == text
        assert path.stat().st_size < len(text)
        history.record(Findings((community("x", "abc"),)))
        assert path.stat().st_size > len(text)
