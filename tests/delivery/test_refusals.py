"""A real webhook receiver that refuses some of what it is sent."""

import json
import time
from contextlib import closing
from email.utils import formatdate

import pytest
from msgspec.structs import replace

from connectors.sinks.webhook import WebhookSettings, WebhookSink
from streamd.delivery.sender import AlertSender
from streamd.findings.records import Findings, Held, Part, Transfer
from streamd.state.history import History
from tests.support.receiver import Receiver
from tests.support.records import alert, resolved


class Site:
    def __init__(self, history, receiver):
        history.outbox.open_for(["webhook"], limit=1000)
        self.history, self.receiver, self.now = history, receiver, 0.0
        self.sink = WebhookSink(WebhookSettings(webhook=receiver.url))
        self.sender = AlertSender(self.sink, history.outbox, 60, lambda id: f"http://desk/{id}")

    def send(self, *alerts, seconds=1):
        """What the receiver has taken in all, after some more simulated seconds."""
        self.history.record(Findings(alerts=alerts))
        end = self.now + seconds
        while self.now < end:
            self.now += self.sender.step(self.now)
        return [
            it for request in self.receiver.requests for it in json.loads(request.body)["alerts"]
        ]


@pytest.fixture
def site(tmp_path):
    with closing(History(tmp_path / "history.sqlite")) as history, Receiver() as receiver:
        site = Site(history, receiver)
        yield site
        site.sink.close()


def large(id, members, transfers):
    names = tuple(f"{n:042}" for n in range(members))
    evidence = tuple(Transfer(names[0], names[1], 1.0, n, f"{n:064}") for n in range(transfers))
    return replace(alert(id), members=names, evidence=evidence)


def test_a_size_limit_splits_requests_and_shortens_only_what_cannot_fit(site):
    site.receiver.status = lambda body: 413 if len(body) > 64_000 else 200
    taken = site.send(large("case", 5000, 200), *(large(f"{n:02}", 20, 100) for n in range(23)))
    assert [it["id"] for it in taken] == ["case", *(f"{n:02}" for n in range(23))]
    case, *others = taken
    assert all(len(it["evidence"]) == 100 and "truncated" not in it for it in others)
    assert case["truncated"]
    assert len(case["members"]) + case["omitted"]["members"] == 5000 > len(case["members"]) > 300
    assert (site.sender.shortened, site.sender.failures) == (1, 0)


def test_an_alert_whose_text_is_refused_arrives_as_a_link(site):
    site.receiver.status = lambda body: 403 if b"<odd>" in body else 200
    (taken,) = site.send(replace(alert("a"), summary="<odd>", node="<odd>"))
    assert (taken["id"], taken["link"], taken["truncated"]) == ("a", "http://desk/a", True)


def test_a_long_breakdown_and_remarks_are_cut_and_counted_and_the_case_stays(site):
    site.receiver.status = lambda body: 413 if len(body) > 2000 else 200
    parts = (Part("fees", 1.0), Part("resting", 2.0, 1, (Held("x" * 3000, 2.0),)))
    cut, bare = site.send(
        alert("a", case="theft", breakdown=parts, remarks=("Short.", "y" * 3000)),
        alert("b", case="theft", breakdown=parts, summary="z" * 3000, raised_time=150.0),
    )
    assert ([it["fate"] for it in cut["breakdown"]], cut["remarks"]) == (["fees"], ["Short."])
    assert cut["omitted"] == {"breakdown": 1, "remarks": 1}
    assert (bare["breakdown"], bare["remarks"], bare["omitted"]) == ([], [], {"breakdown": 2})
    assert (cut["case"], bare["case"], bare["raised_time"]) == ("theft", "theft", 150.0)


@pytest.mark.parametrize("status", [400, 404, 422, 500])
def test_an_alert_that_is_refused_in_any_form_is_set_aside_and_kept(site, status, caplog):
    site.receiver.status = lambda body: status if b'"bad"' in body else 200
    taken = site.send(alert("bad"), resolved(alert("bad")), alert("a"), alert("b"), seconds=100)
    assert [it["id"] for it in taken] == ["a", "b"]
    assert (len(site.sender.set_aside), site.history.outbox.size("webhook")) == (1, 2)
    assert caplog.text.count("set aside") == 1
    site.receiver.status = 200
    reports = [(it["id"], it["status"]) for it in site.send(seconds=3700)[2:]]
    assert (reports, len(site.sender.set_aside)) == ([("bad", "firing"), ("bad", "resolved")], 0)


@pytest.mark.parametrize("status", [401, 403, 500, 503])
def test_a_receiver_that_refuses_everything_is_a_problem_and_later_gets_all_whole(site, status):
    site.receiver.status = status
    assert site.send(*(alert(str(n)) for n in range(5)), seconds=100) == []
    assert f"HTTP status {status}" in site.sender.problem(site.now)
    site.receiver.status = 200
    taken = site.send(seconds=65)
    assert sorted(it["id"] for it in taken if "truncated" not in it) == list("01234")
    assert not site.sender.problem(site.now)


@pytest.mark.parametrize("status", [403, 429, 503])
@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_honoured(site, status, as_date):
    wait = formatdate(time.time() + 900, usegmt=True) if as_date else "900"
    site.receiver.status, site.receiver.headers = status, {"Retry-After": wait}
    site.send(alert("a"))
    assert (site.now, site.sender.failures) == (pytest.approx(900, abs=60), 1)
