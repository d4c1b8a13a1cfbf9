from contextlib import closing
from functools import partial

import pytest

from streamd.delivery.sender import AlertSender
from streamd.findings.records import Findings
from streamd.state.history import History
from streamd.web.links import alert_link
from tests.support.in_process import Inbox
from tests.support.records import alert, resolved


@pytest.fixture
def history(tmp_path):
    with closing(History(tmp_path / "history.sqlite")) as history:
        history.outbox.open_for(["inbox", "other"], limit=1000)
        yield history


def sender_to(inbox, history, per_minute=60):
    return AlertSender(inbox, history.outbox, per_minute, partial(alert_link, "http://desk"))


def run(sender, start, end):
    """Step it through simulated seconds. Returns the waits that it asked for."""
    waits = []
    while start <= end:
        waits.append(sender.step(start))
        start += waits[-1]
    return waits


def raise_alerts(history, *alerts):
    history.record(Findings(alerts=alerts))


def test_a_dead_receiver_is_retried_ever_more_slowly_and_then_gets_everything(history):
    inbox = Inbox(down=True)
    sender = sender_to(inbox, history)
    raise_alerts(history, alert("a/b"), resolved(alert("a/b")))
    assert run(sender, 0, 70) == [0.5, 1, 2, 4, 8, 16, 30, 30]
    inbox.down = False
    run(sender, 100, 110)
    assert inbox.reports() == [("a/b", "firing"), ("a/b", "resolved")]
    assert inbox.alerts[0]["link"] == "http://desk/#/alerts/a%2Fb"
    assert (history.outbox.size("inbox"), history.outbox.size("other")) == (0, 2)


def test_a_burst_is_summed_up_at_once_and_then_drains_most_severe_first(history):
    inbox = Inbox()
    sender = sender_to(inbox, history, per_minute=6)
    raise_alerts(history, *(alert(f"{n:02}") for n in range(20)))
    run(sender, 0, 1)
    *first, burst = inbox.alerts
    assert [report["id"] for report in first] == ["00", "01", "02", "03", "04", "05"]
    assert (burst["name"], burst["figures"]) == ("alert_burst", {"waiting": 14})
    assert "14 community_formed" in burst["summary"]

    raise_alerts(history, alert("urgent", severity="critical"))
    run(sender, 1, 61)
    assert [report["id"] for report in inbox.alerts[7:]] == ["urgent", "06", "07", "08", "09", "10"]
    run(sender, 61, 200)
    assert len(inbox.alerts) == 21 + 2
    assert inbox.reports()[-1] == (burst["id"], "resolved")


def test_a_sink_that_pages_nobody_is_not_limited(history):
    inbox = Inbox(pages=False)
    raise_alerts(history, *(alert(str(n)) for n in range(200)))
    run(sender_to(inbox, history, per_minute=6), 0, 0)
    assert len(inbox.alerts) == 200


def test_alerts_that_still_fire_are_repeated_to_a_receiver_that_forgets(history):
    inbox = Inbox(resend_seconds=60)
    raise_alerts(history, alert("open"), alert("brief"), resolved(alert("brief")))
    run(sender_to(inbox, history), 0, 150)
    assert inbox.reports().count(("open", "firing")) == 3
    assert inbox.reports().count(("brief", "firing")) == 1


def test_a_full_disk_does_not_page_twice(history, monkeypatch):
    def fail(_):
        raise OSError("database or disk is full")

    inbox = Inbox()
    sender = sender_to(inbox, history)
    raise_alerts(history, alert("1"))
    with monkeypatch.context() as patch:
        patch.setattr(history.outbox, "acknowledge", fail)
        run(sender, 0, 100)
    run(sender, 200, 210)
    assert (inbox.reports(), history.outbox.size("inbox")) == ([("1", "firing")], 0)
