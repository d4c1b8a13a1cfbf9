from streamd.alerts.backtest import RuleResult, backtest
from streamd.findings.records import Alert

ALERTS = [
    Alert("1", "round_trip", "warning", 0, "", members=("a", "b", "c", "d")),
    Alert("1", "round_trip", "warning", 0, "", status="resolved", members=("a", "b", "c", "d")),
    Alert("2", "exposure", "info", 0, "", node="e"),
]


def results(labels, span=2 * 86400):
    return {result.rule: result for result in backtest(ALERTS, span, labels)}


def test_precision_leaves_out_unlabelled_nodes():
    found = results({"a": True, "b": False, "e": True, "x": True, "y": True})
    assert found["round_trip"] == RuleResult("round_trip", 1, 1, 0.5, 4, 1, 1, 0.5, 0.25)
    assert found["all"] == RuleResult("all", 2, 1, 1.0, 5, 2, 1, 2 / 3, 0.5)
    assert found["watchlist"] == RuleResult("watchlist", 0, 0, 0, 0, 0, 0, None, 0)


def test_beside_a_list_of_illicit_nodes_all_others_are_benign():
    assert results({"a": True})["round_trip"].precision == 0.25


def test_without_labels_or_times_only_counts_are_given():
    assert results(None, span=0)["all"] == RuleResult("all", 2, 1, None, 5, 0, 0, None, None)


def test_the_label_of_an_address_covers_it_in_every_asset():
    alerts = [Alert(node, "own", "warning", 0, "", node=node) for node in ("a", "a@EUR", "b@EUR")]
    *_, own, _ = backtest(alerts, 0, {"a": True}, rules=["own"], address_of=lambda it: it[0])
    assert (own.alerts, own.nodes, own.precision, own.recall) == (3, 2, 0.5, 1)
