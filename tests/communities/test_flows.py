import math

import msgspec
import pytest

from connectors.events import EventBatch
from connectors.sources.synthetic.source import SyntheticSource
from streamd.communities.flows import flow as flow_module
from streamd.engine import Engine
from streamd.findings.records import Findings
from tests.support.graphs import names
from tests.support.laundering import DAY, Coins, Outcome, engine_of, in_order, layering, traffic


def test_a_layering_is_one_page_that_says_what_happened():
    outcome = Outcome(in_order(traffic(), layering()))
    (flow,), (page,) = outcome.flows, outcome.pages
    assert page.summary == (
        "An amount of 8,000 went from thief through 11 addresses to out0 (25%) and 3 others"
        " in 15 transfers over 2 hours."
    )
    assert (flow.shape, len(page.members), page.community) == ("layering", 16, flow.id)
    assert flow.parts.scatter == math.log2(4) / 5
    fired = [a for a in outcome.findings.alerts if a.severity != "info"]
    assert len({alert.time for alert in fired}) == 1


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_the_unit_changes_nothing(factor):
    rows = traffic() + layering()
    one, other = (
        Outcome(in_order([(a, b, amount * scale, time) for a, b, amount, time in rows]))
        for scale in (1, factor)
    )
    assert [(c.id, c.members, c.score) for c in one.communities] == [
        (c.id, c.members, c.score) for c in other.communities
    ]


def test_a_flow_follows_small_change_but_stops_at_someone_with_an_income():
    wages = [(f"boss{n}", "shop", 3000.0, DAY + n) for n in range(3)]
    spending = [("shop", f"supplier{n}", 10.0, DAY + 9 + n) for n in range(3)]
    onward = [("out0", "mule", 1.0, 3 * DAY), ("mule", "far", 1.0, 4 * DAY)]
    onward += [("out1", "shop", 2000.0, 3 * DAY), ("shop", "landlord", 2000.0, 4 * DAY)]
    (page,) = Outcome(in_order(traffic(), layering(), wages, spending, onward)).pages
    assert {"mule", "far", "shop"} <= set(page.members)
    assert {"landlord", "boss0"}.isdisjoint(page.members)


def test_two_thefts_with_one_cash_out_are_two_cases():
    both = layering("x", cash_out="mixer"), layering("y", start=3 * DAY, cash_out="mixer")
    pages = Outcome(in_order(traffic(), *both)).pages
    assert [{name[0] for name in page.members} for page in pages] == [{"x", "m"}, {"y", "m"}]


def test_two_flows_that_run_into_one_become_one_case():
    both = layering("x"), layering("y", start=3 * DAY)
    joining = [("xout0", "ya", 2000.0, 4 * DAY), ("ya", "last", 2000.0, 5 * DAY)]
    outcome = Outcome(in_order(traffic(), *both, joining))
    (flow,), (page,) = outcome.flows, outcome.engine.monitor.open_alerts()
    assert (flow.principal, flow.sources, len(page.members)) == (16_000, ("xthief", "ythief"), 33)


def test_a_flow_ends_at_a_likely_service_and_says_so():
    crowd = [(f"customer{n}", "exchange", 100.0, 1800.0 * n) for n in range(120)]
    withdrawal = [("exchange", "stranger", 8000.0, 4 * DAY)]
    outcome = Outcome(
        in_order(traffic(), crowd, layering(start=3 * DAY, cash_out="exchange"), withdrawal)
    )
    (page,) = outcome.pages
    assert "stranger" not in page.members
    assert page.summary.endswith("; 100% ended at services or pooled transactions.")


def test_a_flow_outlives_the_window_and_then_dissolves():
    onward = [
        (f"out0{'+' * n}", f"out0{'+' * (n + 1)}", 2000.0, (2.5 + n / 2) * DAY) for n in range(9)
    ]
    outcome = Outcome(
        in_order(traffic(), layering(), onward, [("p", "q", 1.0, 9 * DAY)]), window="1d"
    )
    (flow,), (page,) = outcome.flows, outcome.pages
    assert (flow.status, flow.transfers, flow.sources, page.status) == (
        "dissolved",
        24,
        ("thief",),
        "resolved",
    )
    handed = [
        t
        for change in outcome.findings.evidence
        if change.finding == flow.id
        for t in change.transfers
    ]
    assert sum(transfer.weight for transfer in handed) == flow.volume == 5 * 8000 + 9 * 2000


def test_a_flow_of_thousands_is_one_page():
    spray = [("out0", leaf, 0.5, 3 * DAY + n) for n, leaf in enumerate(names("l", 60))]
    spray += [(f"l{n // 50}", f"m{n}", 0.01, 4 * DAY + n) for n in range(3000)]
    outcome = Outcome(in_order(traffic(), layering(), spray))
    assert [len(page.members) for page in outcome.pages] == [16 + 60 + 3000]


def test_a_flow_that_is_cut_says_so(monkeypatch):
    monkeypatch.setattr(flow_module, "MAX_ADDRESSES", 14)
    (flow,) = Outcome(in_order(traffic(), layering())).flows
    assert (len(flow.members), "it goes on past the limit" in flow.reason) == (14, True)


def test_a_restart_at_any_point_changes_no_finding():
    joining = [("xout0", "ya", 2000.0, 4 * DAY), ("ya", "last", 2000.0, 5 * DAY)]
    events = in_order(traffic(), layering("x"), layering("y", start=3 * DAY), joining)
    whole, engine, parts = Outcome(events, window="2d"), engine_of(window="2d"), []
    for start, stop in zip([0, *range(300, len(events))], range(300, len(events) + 1), strict=True):
        parts.append(engine.ingest(events.slice(start, stop)))
        engine = Engine.restore(engine.freeze()(), engine.config)
    pieces = Findings.concat([*parts, engine.finish()])
    assert msgspec.json.encode(pieces) == msgspec.json.encode(whole.findings)


def test_a_replaced_block_takes_its_transfers_out_of_a_flow(tmp_path):
    chain = Coins()
    chain.traffic()
    coins = [("t", 16 * 10**8)]
    for _ in range(4):
        coins = [n for c in coins for n in chain.pay([c], *((c[0] + s, c[1] // 2) for s in "01"))]
    chain.pay([("p", 1000)], ("q", 1000))
    chain.lines[-1]["status"]["block_height"] -= 1
    engine = engine_of()
    *before, last = chain.lines
    chain.lines = before
    early = Outcome(*chain.batches(tmp_path), engine=engine)
    chain.lines = [*before, last]
    late = Outcome(*chain.batches(tmp_path))
    assert [flow.transfers for flow in (*early.flows, *late.flows)] == [30, 28]


def test_the_synthetic_theft_pages_once_among_its_traffic():
    source = SyntheticSource(
        transactions=9000, layering_every=100, hop_seconds=10, group_seconds=300
    )
    outcome = Outcome(EventBatch.concat(list(source)), tick="10s")
    (page,) = [page for page in outcome.pages if page.name == "laundering"]
    assert "through 21 addresses" in page.summary
