"""What a thief can do cheaply must not hide it, and an exchange's own work must not page."""

import random

import pytest

from benchmarks.slow_thefts import FORMS, exchange, slow_theft
from streamd.communities.flows import resting
from streamd.engine import Engine
from tests.support.laundering import DAY, HOUR, Outcome, decoded, layering, traffic, with_noise

ADDRESSES = {name for row in layering() for name in row[:2]}
NO_TOURS = {"walker__tours_per_node": 0}


def cases_of(*outcomes):
    """The addresses that each case has paged about."""
    named = {}
    for page in (page for outcome in outcomes for page in outcome.pages):
        named.setdefault(page.case, set()).update(page.members)
    return list(named.values())


@pytest.mark.parametrize("kept", [0, 0.0001, 0.01, 0.1])
def test_cents_dust_and_a_cut_at_each_hop_hide_nothing(kept):
    hop = {"t": 0, "a": 1, "b": 2, "c": 3, "d": 4}
    rows = [(a, b, amount * (1 - kept) ** hop[a[0]], time) for a, b, amount, time in layering()]
    assert cases_of(Outcome(decoded(traffic(), with_noise(rows)))) == [ADDRESSES]


def test_dust_that_is_returned_makes_no_service_of_a_go_between():
    dust = [(f"stranger{n}", "a", 0.01, 2 * DAY + 1 + n) for n in range(40)]
    returned = [(b, a, amount, time + 60) for a, b, amount, time in dust[:10]]
    (named,) = cases_of(Outcome(decoded(traffic(), layering(), dust, returned)))
    assert named == ADDRESSES | {payee for _, payee, *_ in returned}


def test_two_thefts_whose_common_broker_pays_an_exchange_are_two_cases():
    crowd = [(f"customer{n}", "hub", 100.0, 1800.0 * n) for n in range(120)]
    thefts = layering("x", 3 * DAY, cash_out="broker") + layering("y", 4 * DAY, cash_out="broker")
    sweeps = [(b, "hub", amount, time + 60) for _, b, amount, time in thefts if b == "broker"]
    cases = cases_of(Outcome(decoded(traffic(), crowd, thefts, sweeps)))
    assert [{"xthief", "ythief"} & names for names in cases] == [{"xthief"}, {"ythief"}]


@pytest.mark.parametrize(("deposits", "pages"), [(115, 1), (10, 0)])
def test_one_go_between_pages_if_it_pays_in_very_many_equal_parts(deposits, pages):
    rows = [("thief", "relay", 1000.0 * deposits, 2 * DAY)]
    rows += [("relay", "mixer", 1000.0, 3 * DAY + 300 * n) for n in range(deposits)]
    assert cases_of(Outcome(decoded(traffic(), rows))) == [{"thief", "relay", "mixer"}] * pages


@pytest.mark.parametrize("form", FORMS)
def test_a_patient_theft_pages_within_a_month_and_is_one_case(form):
    payments, go_betweens = slow_theft(FORMS[form], 1, "theft", 3 * DAY)
    others = [(a, b, amount / 50, time) for a, b, amount, time in traffic(1500, 400 * DAY)]
    outcome = Outcome(decoded(others, payments), **NO_TOURS)
    (named,) = cases_of(outcome)
    assert min(page.time for page in outcome.pages) <= 33 * DAY
    assert len(named & go_betweens) >= 0.75 * len(go_betweens)


@pytest.mark.parametrize("restart", [False, True])
def test_an_exchanges_many_deposit_addresses_do_not_hide_three_instalments(restart):
    """A third of the window's transfers make a conduit, but hardly any make a tree."""
    ordinary, theft = exchange(1, 60), []
    for n in range(3):
        route = "thief", f"first{n}", f"second{n}", f"out{n}"
        theft += [(route[at], route[at + 1], 500.0, (41 + n) * DAY + at * HOUR) for at in range(3)]
    engine = Outcome(decoded([row for row in ordinary if row[3] < 41 * DAY]), **NO_TOURS).engine
    if restart:
        engine = Engine.restore(engine.freeze()(), engine.config)
    later = decoded([row for row in ordinary if 41 * DAY <= row[3] < 45 * DAY], theft)
    assert cases_of(Outcome(later, engine=engine)) == [{name for row in theft for name in row[:2]}]


def after_a_rest(later, restart=False):
    """A layering, and then `later`, when all of it has long left the window."""
    before = Outcome(decoded(traffic(), layering(), [("p", "q", 100.0, 100 * DAY)]))
    engine = before.engine
    if restart:
        engine = Engine.restore(engine.freeze()(), engine.config)
    return cases_of(before, Outcome(decoded(later), engine=engine))


@pytest.mark.parametrize("restart", [False, True])
def test_money_that_moves_after_half_a_year_goes_on_in_its_case(restart):
    later = [("stranger", "out0", 0.01, 150 * DAY), ("out0", "mule", 500.0, 180 * DAY)]
    later += [("mule", "far", 500.0, 181 * DAY)]
    assert after_a_rest(later, restart) == [ADDRESSES | {"mule", "far"}]


def test_money_that_is_lost_among_an_income_is_forgotten():
    later = [("boss", "out0", 9000.0, 150 * DAY), ("out0", "landlord", 500.0, 180 * DAY)]
    assert after_a_rest(later) == [ADDRESSES]


def test_the_smallest_resting_sums_make_room(monkeypatch):
    monkeypatch.setattr(resting, "MAX_PLACES", 5)
    rows = layering("x", amount=80_000.0) + layering("y", start=3 * DAY)
    outcome = Outcome(decoded(traffic(), rows, [("p", "q", 100.0, 100 * DAY)]))
    places = outcome.engine._tracker.flows.active.resting.places
    assert sorted(places) == [f"xout{n}" for n in range(4)]


def test_money_that_goes_round_is_no_layering():
    laps = [(f"r{n % 5}", f"r{(n + 1) % 5}", 8000.0, 2 * DAY + 60 * n) for n in range(200)]
    outcome = Outcome(decoded(traffic(), laps, [("r0", "shop", 500.0, 2 * DAY + 301)]))
    assert cases_of(outcome) == [{f"r{n}" for n in range(5)}]
    assert "layering" not in {flow.shape for flow in outcome.flows}


def test_an_exchanges_deposits_sweeps_and_withdrawals_page_nobody():
    assert Outcome(decoded(exchange(0, days=40)), **NO_TOURS).pages == []


@pytest.mark.parametrize(("is_round_trip", "pages"), [(False, 0), (True, 1)])
def test_wallets_that_top_each_other_up_do_not_page_but_money_sent_round_does(is_round_trip, pages):
    draw, wallets = random.Random(0), ["hot", "warm", "cold", "reserve"]
    pairs = [(a, b) for a in wallets for b in wallets if a != b]
    rows = [(*pair, 1e6 * 10 ** draw.uniform(0, 2)) for pair in draw.sample(pairs, len(pairs))]
    if is_round_trip:
        rows = [(wallets[n % 4], wallets[(n + 1) % 4], 1e7) for n in range(12)]
    outcome = Outcome(
        decoded(traffic(), [(*row, 2 * DAY + HOUR * n) for n, row in enumerate(rows)])
    )
    assert outcome.alerts and len(cases_of(outcome)) == pages
