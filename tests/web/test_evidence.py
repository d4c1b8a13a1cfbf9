"""An export has every transfer that its finding's sentence counts, or says that it has not."""

import csv
import io

import networkx as nx
import pytest

from streamd.findings.records import Findings
from streamd.state import evidence as stored
from streamd.web import evidence
from tests.support.in_process import batch_of
from tests.support.records import alert, community
from tests.web.casework import START, client_of, layering, open_case, read, ring_payments

RANSOMS = [(f"victim{n}", "thief", n, START + 600 * n, f"tx{n}") for n in range(1, 178)]
QUIET_DAYS = [("x", "y", 1, START + 106_200 + 3000 * n, f"late{n}") for n in range(1, 9)]


def rows_of(api, **selection):
    response = api.get("export", params={"format": "csv", **selection}).raise_for_status()
    return list(csv.DictReader(io.StringIO(response.text)))


def only(api, path, **filters):
    (item,) = read(api, path, **filters)["items"]
    return item


def test_an_alerts_evidence_is_whole_long_after_the_window(tmp_path):
    with client_of(open_case(tmp_path, RANSOMS + QUIET_DAYS, window="1h")) as api:
        alert = only(api, "alerts", name="watchlist")
        rows = rows_of(api, alert=alert["id"])
    assert "received 15,753 BTC in 177 transfers" in alert["summary"]
    assert [(row["id"], float(row["weight"])) for row in rows] == [(r[4], r[2]) for r in RANSOMS]
    assert "limits" not in rows[0]


def test_equal_transfers_in_different_ticks_all_count(tmp_path):
    context = open_case(tmp_path, [])
    with client_of(context) as api:
        for _ in range(3):
            context.history.record(context.engine.ingest(batch_of([("a", "thief", 2, START)])))
            context.history.record(context.engine.close_tick())
        alert = only(api, "alerts")
        assert (alert["figures"]["amount"], len(rows_of(api, alert=alert["id"]))) == (6, 3)


@pytest.mark.parametrize(("window", "after"), [("all", []), ("20m", []), ("20m", QUIET_DAYS)])
def test_a_busy_ring_exports_what_its_record_counts_as_the_window_slides(tmp_path, window, after):
    payments = ring_payments(400)
    with client_of(
        open_case(tmp_path, payments + after, window=window, **{"walker.evidence": 50})
    ) as api:
        ring = only(api, "communities", shape="ring")
        rows = rows_of(api, community=ring["id"])
        alerts = read(api, "alerts", community=ring["id"])["items"]
        totals = [read(api, "transfers", alert=it["id"])["totals"] for it in alerts]
    end = int(ring["evidence"][-1]["id"].removeprefix("ring-")) + 1
    assert ring["transfers"] > len(ring["evidence"])
    assert [row["id"] for row in rows] == [
        row[4] for row in payments[end - ring["transfers"] : end]
    ]
    assert sum(float(row["weight"]) for row in rows) == pytest.approx(ring["volume"])
    assert sum(float(row["principal"]) for row in rows) == pytest.approx(ring["principal"])
    assert [it["limits"] for it in totals] == [[]] * len(alerts) != []


def test_what_is_handed_over_follows_what_changed(tmp_path):
    engine = open_case(tmp_path, []).engine
    found = engine.ingest(batch_of(ring_payments(1200)))
    assert 1100 < sum(len(change.transfers) for change in found.evidence) < 2 * 1200


@pytest.mark.parametrize("rule", ["laundering", "exposure"])
def test_a_cases_export_counts_its_money_once(tmp_path, rule):
    with client_of(open_case(tmp_path, layering())) as api:
        alert = only(api, "alerts", name=rule)
        rows = rows_of(api, alert=alert["id"])
    assert {row["id"] for row in rows} == {
        row[4] for row in layering() if row[4].startswith("case")
    }
    assert sum(float(row["principal"]) for row in rows) == pytest.approx(40_000)
    assert "40,000 BTC" in alert["summary"]


def test_connected_findings_add_transfers_but_nothing_to_the_sentences_amount(tmp_path):
    history = open_case(tmp_path, []).history
    leader, other = community("x", "abc", principal=1.0), community("y", "cdef", principal=1.0)
    history.record(Findings((leader, other)))
    figures = {"transfers": 3.0, "principal": 1.0}
    case = alert(
        "a", community="x", communities=("y", "x"), figures=figures, evidence=leader.evidence
    )
    totals = evidence.alert_subgraph(history, case).totals("")
    assert (totals.transfers, totals.amount, totals.principal, totals.limits) == (7, 7, 1, ())
    assert "the other 4 belong to connected findings" in totals.remarks[0]


def test_a_principal_that_no_row_tells_is_spread_and_said_to_be(tmp_path):
    history = open_case(tmp_path, []).history
    found = evidence.community_subgraph(history, community("x", "abc", principal=0.5))
    assert found.principals == [0.5, 0, 0]
    assert "in proportion" in found.remarks[0]


def test_a_limit_that_cuts_is_stated_in_each_file_and_on_the_page(tmp_path, monkeypatch):
    for module in (stored, evidence):
        monkeypatch.setattr(module, "MAX_TRANSFERS", 100)
    with client_of(open_case(tmp_path, RANSOMS)) as api:
        alert = {"alert": only(api, "alerts", name="watchlist")["id"]}
        graph = nx.parse_graphml(api.get("export", params={"format": "graphml", **alert}).content)
        said = {
            *(row["limits"] for row in rows_of(api, **alert)),
            *read(api, "export", **alert)["totals"]["limits"],
            *read(api, "transfers", **alert)["totals"]["limits"],
        }
        report = api.get(f"alerts/{alert['alert']}/report").text
    assert said == {graph.graph["limits"]}
    assert graph.graph["limits"].startswith("Incomplete: this holds 100 of its 177 transfers")
    assert graph.graph["limits"] in report
