"""Ids, rises in severity, and what happens to an alert that a crashed run has reported."""

import random
from itertools import pairwise

from streamd.alerts import open_alerts
from streamd.alerts.open_alerts import OpenAlerts
from streamd.cases.casebook import Casebook
from streamd.cases.finding import Finding, stakes_in
from streamd.findings.records import SEVERITIES, Transfer, rank

DAY = 86_400.0
RING, TRIP = "community_formed", "round_trip"


def hops(names, start):
    return tuple(Transfer(a, b, 1.0, start + n) for n, (a, b) in enumerate(pairwise(names)))


def pay(alerts, now, *times, severity="warning", **about):
    evidence = tuple(Transfer("w", "x", 1.0, time) for time in times)
    alerts.report("paid", "w", severity, now, DAY, summary="", node="w", evidence=evidence, **about)
    return alerts.take_changes()


def find(alerts, names, start, now, rule=RING, severity="warning", subject=None):
    subject, evidence = subject or f"{names}{now}", hops(names, start)
    case = alerts._cases.file(Finding(True, [subject], stakes=stakes_in(evidence, names)), now)
    about = {"members": tuple(sorted(names)), "evidence": evidence, "community": subject}
    alerts.report(rule, subject, severity, now, DAY, summary="", case=case, **about)
    return alerts.take_changes()


def after_crash(*stored):
    alerts = OpenAlerts(Casebook())
    alerts.recall(stored, {RING: DAY, TRIP: DAY, "paid": DAY})
    return alerts


def test_an_id_depends_on_the_first_payment_and_not_on_the_tick():
    ids = [
        pay(OpenAlerts(Casebook()), *times)[0].id
        for times in [(10, 10), (55, 10), (55, 10, 20), (55, 20)]
    ]
    assert ids[0] == ids[1] == ids[2] != ids[3]
    assert (
        find(OpenAlerts(Casebook()), "abc", 0, now=5)[0].id
        == find(OpenAlerts(Casebook()), "abc", 0, now=59)[0].id
    )


def test_an_alert_that_opens_again_on_the_same_evidence_has_a_new_id():
    alerts = OpenAlerts(Casebook())
    (first,) = pay(alerts, 10, 10)
    alerts.resolve("paid", "w", 11, "Its block was replaced.")
    ended, second = pay(alerts, 12, 10)
    assert (ended.id, ended.resolution) == (first.id, "Its block was replaced.")
    assert second.id != first.id


def test_only_a_rise_in_severity_is_reported_again_and_labels_stay():
    alerts = OpenAlerts(Casebook())
    (first,) = pay(alerts, 10, 10, watched="w")
    assert pay(alerts, 20, 20, severity="info") == []
    (raised,) = pay(alerts, 30, 30, severity="critical", watched="other")
    assert (raised.id, raised.time, raised.watched) == (first.id, 10, "w")
    assert (raised.severity, raised.raised_from) == ("critical", "warning")


def test_a_group_found_with_other_members_and_by_another_rule_keeps_id_and_name():
    (told,) = find(OpenAlerts(Casebook()), "abcd", 0, now=5, rule=TRIP)
    alerts = after_crash(told)
    assert find(alerts, "vwxyz", 0, now=50)[0].id != told.id
    (again,) = find(alerts, "abcdef", 0, now=50, severity="critical")
    assert (again.id, again.name, again.time, again.raised_from) == (told.id, TRIP, 5, "warning")
    assert len(alerts.firing()) == 2


def test_a_case_found_in_two_parts_pages_for_neither_until_there_is_news():
    (told,) = find(OpenAlerts(Casebook()), "abcdefgh", 0, now=10)
    alerts = after_crash(told)
    assert [it.id for it in find(alerts, "abc", 0, now=2)] == [told.id]
    assert find(alerts, "efg", 4, now=6, subject="part") == []
    assert alerts.get(RING, "part").time > told.time
    alerts.add_evidence(RING, "part", hops("efg", 4))
    assert (len(alerts.firing()), alerts.take_updates()) == (1, ((), ()))
    (news,) = find(alerts, "gxy", 500, now=502, subject="part")
    assert [(it.finding, it.transfers) for it in alerts.take_updates()[1]] == [
        (news.id, hops("efg", 4))
    ]


def test_a_payment_that_joins_an_alert_already_reported_as_resolved_is_not_lost():
    alerts = OpenAlerts(Casebook())
    pay(alerts, 10, 10)
    before = OpenAlerts(Casebook())
    pay(before, 10, 10)
    before.expire(10 + DAY)
    (ended,) = before.take_changes()
    pay(alerts, 50, 10)  # its tick closed later this time, so it is still open
    alerts.recall([ended], {})
    assert alerts.firing() == []
    (news,) = pay(alerts, DAY + 30, DAY + 30)
    assert (news.status, news.time) == ("firing", DAY + 30)
    assert news.id != ended.id


def test_an_alert_that_is_never_found_again_resolves_and_says_why():
    (told,) = find(OpenAlerts(Casebook()), "abc", 0, now=5)
    alerts = after_crash(told)
    assert (alerts.firing(), alerts.next_deadline) == ([told], 5 + DAY)
    alerts.expire(5 + DAY)
    (ended,) = alerts.take_changes()
    assert (ended.id, ended.status, alerts.firing()) == (told.id, "resolved", [])
    assert "restart" in ended.resolution


def test_the_alerts_that_expire_or_make_room_are_those_that_a_full_sort_picks(monkeypatch):
    monkeypatch.setattr(open_alerts, "MAX_OPEN", 200)
    alerts, rng, held, displaced = OpenAlerts(Casebook()), random.Random(1), {}, set()
    for now in range(1500):
        for subject in map(str, rng.sample(range(900), 3)):  # new, raised, due later or earlier
            severity, cooldown = rng.choice(SEVERITIES), rng.randrange(1, 400)
            alerts.report("paid", subject, severity, now, cooldown, summary="")
            held[subject] = max(rank(severity), held.get(subject, (0,))[0]), now + cooldown
        alerts.expire(now)
        held = {subject: place for subject, place in held.items() if place[1] > now}
        alerts.make_room(now)
        excess = len(held) - 200
        for subject in sorted(held, key=lambda it: (held[it], it))[: (excess + 2) * (excess > 0)]:
            if len(held) > 200 or held[subject][0] == rank("info"):
                displaced.add(held.pop(subject)[0])
        assert {entry.subject for entry in alerts.all()} == held.keys()
        assert alerts.next_deadline == min(deadline for _, deadline in held.values())
    assert displaced >= {rank("info"), rank("warning")}
