import math

from streamd.findings.records import Evidence, Transfer
from streamd.replay.split.stitch import Stitched
from tests.support.records import alert, community, resolved

JOIN = 1000.0


def stitch(earlier, later):
    stitched = Stitched()
    for (communities, alerts), start in ((earlier, -math.inf), (later, JOIN)):
        stitched.add({c.id: c for c in communities}, {a.id: a for a in alerts}, (), start)
    findings = stitched.findings()
    return {c.id: c for c in findings.communities}, {a.id: a for a in findings.alerts}


def test_what_crosses_a_join_has_its_earlier_past_and_its_later_state():
    old = community("old", "abcd"), alert("a1", community="old", members=tuple("abcd"))
    new = (
        community("new", "abce", time=900.0),
        alert("a2", community="new", members=tuple("abce"), time=900.0),
    )
    ended = resolved(alert("a0", name="round_trip", community="old"))
    communities, alerts = stitch(([old[0]], [old[1], ended]), ([new[0]], [new[1]]))
    (joined,) = communities.values()
    assert (joined.id, joined.members, joined.first_seen) == ("new", tuple("abce"), 100.0)
    assert [(change.what, change.time) for change in joined.history] == [("formed", 100.0)]
    assert {id: (a.time, a.community, a.status) for id, a in alerts.items()} == {
        "a0": (100.0, "new", "resolved"),
        "a2": (100.0, "new", "firing"),
    }


def test_what_the_later_span_does_not_know_ends_at_the_join():
    communities, alerts = stitch(([community("x")], [alert("1", node="a")]), ([], []))
    assert communities["x"].status == "dissolved"
    assert (alerts["1"].status, alerts["1"].resolved_time) == ("resolved", JOIN)


def test_a_group_that_forms_again_from_new_transfers_is_another_community():
    earlier = [community("first", status="dissolved")], [resolved(alert("1", members=("a",)))]
    later = [community("second", time=5000.0)], [alert("2", members=("a",), time=5000.0)]
    assert [list(found) for found in stitch(earlier, later)] == [["first", "second"], ["1", "2"]]


def test_each_community_has_at_most_one_heir():
    later = [community("near", "abcde", time=900.0), community("same", "abcd", time=900.0)]
    communities, _ = stitch(([community("old", "abcd")], []), (later, []))
    assert {id: c.first_seen for id, c in communities.items()} == {"near": 900.0, "same": 100.0}


def test_a_case_keeps_the_addresses_severity_and_evidence_of_both_spans():
    """The later span knows the flow, but not the old ring that made the case a page."""
    old = alert(
        "a1",
        name="community_formed",
        severity="warning",
        summary="A ring.",
        members=tuple("abcdefgx"),
        communities=("ring", "flow"),
        figures={"size": 7.0},
    )
    new = alert(
        "a2", name="laundering", severity="info", members=tuple("xy"), communities=("flow",)
    )
    first, second = Transfer("a", "x", 1.0, 50.0), Transfer("x", "y", 1.0, 2000.0)
    stitched = Stitched()
    stitched.add({}, {"a1": old}, [Evidence("a1", (first,))], -math.inf)
    stitched.add({}, {"a2": new}, [Evidence("a2", (second,))], JOIN)
    (case,) = stitched.findings().alerts
    assert (case.id, case.severity, case.members) == ("a2", "warning", tuple("abcdefgxy"))
    assert case.summary == "A ring."
    assert stitched.findings().evidence == (Evidence("a2", (first,)), Evidence("a2", (second,)))
