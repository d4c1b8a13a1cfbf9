"""Findings that overlap count each transfer once, in the order of payment."""

from streamd.findings.records import Transfer
from streamd.web.union import union
from tests.web.casework import START, client_of, open_case, read


def paid(source, target, weight, id="tx"):
    return Transfer(source, target, weight, START, id)


def test_equal_transfers_count_as_often_as_one_finding_has_them():
    one, other = paid("a", "b", 5), paid("a", "b", 7)
    assert union([one], [one, one, other], [other]) == [one, one, other]


def test_a_transaction_that_is_told_by_coins_and_by_edges_counts_once():
    edge = [paid("a", "b", 0.3)]
    assert union(edge, [paid("a", "b", 0.1), paid("a", "b", 0.2)]) == edge
    by_relay, fee = [paid("a", "tx:1", 0.3), paid("tx:1", "b", 0.9)], paid("a", "(fees)", 0.01)
    assert union(by_relay, [*edge, fee]) == [*by_relay, fee]


def test_each_findings_order_within_a_moment_stands():
    a, b, c, d = (paid("x", "y", 1, id) for id in "9731")
    assert union([c, d], [b, c], [a, b]) == [a, b, c, d]


def test_the_evidence_of_one_moment_is_in_the_order_of_payment(tmp_path):
    names = ["thief", *(f"mule-{n}" for n in range(9, 0, -1))]
    rows = [(names[n], names[n + 1], 100, START, f"tx-{9 - n}") for n in range(9)]
    with client_of(open_case(tmp_path, rows)) as api:
        (case,) = read(api, "cases")["items"]
        listed = read(api, "transfers", case=case["id"])["items"]
    assert [row["id"] for row in listed] == [row[4] for row in rows]
