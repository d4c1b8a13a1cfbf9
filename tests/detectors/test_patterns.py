import random
from collections import Counter

import pytest
from scipy.stats import poisson

from streamd.detectors.screen import least_fan
from tests.support.graphs import names
from tests.support.laundering import DAY, HOUR, Coins, Outcome, in_order, layering, traffic

START = 2 * DAY


def timed(pairs, amount=1000.0, start=START):
    return [(a, b, amount, start + HOUR * n) for n, (a, b) in enumerate(pairs)]


FAN_OUT = [("x", leaf) for leaf in names("l", 6)]
FAN_IN = [(leaf, "x") for leaf in names("k", 6)]
CHAIN = list(zip(names("n", 6), names("n", 7)[1:], strict=True))
SCATTER_GATHER = [("x", m) for m in names("m", 3)] + [(m, "y") for m in names("m", 3)]


@pytest.mark.parametrize(
    ("shape", "pairs", "principal", "sources", "destinations"),
    [
        ("fan-out", FAN_OUT, 6000, ["x"], names("l", 6)),
        ("fan-in", FAN_IN, 6000, names("k", 6), ["x"]),
        ("gather-scatter", FAN_IN + FAN_OUT, 6000, names("k", 6), names("l", 6)),
        ("scatter-gather", SCATTER_GATHER, 3000, ["x"], ["y"]),
        ("chain", CHAIN, 1000, ["n0"], ["n6"]),
    ],
)
def test_each_pattern_is_one_flow_with_its_amounts(shape, pairs, principal, sources, destinations):
    (flow,) = Outcome(in_order(traffic(), timed(pairs))).flows
    assert (flow.shape, flow.principal, flow.volume) == (shape, principal, 1000 * len(pairs))
    assert (list(flow.sources), list(flow.destinations)) == (sources, destinations)
    assert set(flow.members) == {name for pair in pairs for name in pair}


@pytest.mark.parametrize("pairs", [FAN_OUT, FAN_IN, SCATTER_GATHER, CHAIN])
def test_dust_is_no_pattern(pairs):
    assert Outcome(in_order(traffic(), timed(pairs, amount=1.0))).flows == []


def test_a_detector_can_be_switched_off():
    assert Outcome(in_order(traffic(), timed(CHAIN)), detectors__chain__enabled=False).flows == []


def test_an_address_that_has_always_paid_strangers_is_no_news():
    """One new payee every two days: a fan while it has no past, and never again."""
    rows = [("x", f"l{n}", 1000.0, 2 * DAY * n) for n in range(30)]
    (flow,) = Outcome(in_order(traffic(600, 60 * DAY), rows)).flows
    assert flow.last_seen < 15 * DAY


def test_a_fan_whose_centre_turns_out_to_be_a_service_dissolves():
    (flow,) = Outcome(in_order(traffic(), timed(("x", leaf) for leaf in names("l", 120)))).flows
    assert flow.status == "dissolved"


def test_chains_that_chance_explains_are_left_out():
    """Equal amounts among few people forward a receipt at nearly every hop."""
    draw, people = random.Random(0), names("p", 300)
    rows = [(*draw.sample(people, 2), draw.uniform(90, 110), 60.0 * n) for n in range(2000)]
    outcome = Outcome(in_order(rows))
    assert len([flow for flow in outcome.flows if flow.shape == "chain"]) <= 3
    assert [flow for flow in outcome.flows if flow.shape == "layering"] == []


def test_contracts_that_pass_money_on_within_one_transaction_are_no_launderers():
    from connectors.events import EventBatch

    source, target, weight, _ = zip(*layering(), strict=True)
    swap = EventBatch.of_edges(source, target, weight, START, ["0xswap"] * len(source))
    assert Outcome(in_order(traffic()), swap).flows == []


def split_twice(chain, coin, spend_other=False):
    """Three layers that halve a coin. With `spend_other` each address spends an older one."""
    coins = [coin]
    for _ in range(4):
        spent = [each[:2] if spend_other else each for each in coins]
        halves = [[(f"{c[0]}{side}", c[1] // 2) for side in "01"] for c in coins]
        coins = [
            new for c, paid in zip(spent, halves, strict=True) for new in chain.pay([c], *paid)
        ]


@pytest.mark.parametrize("same_coins", [True, False])
def test_layering_on_bitcoin_follows_the_coins(tmp_path, same_coins):
    chain = Coins()
    chain.traffic()
    split_twice(chain, ("t", 16 * 10**8), spend_other=not same_coins)
    outcome = Outcome(*chain.batches(tmp_path))
    assert [len(page.members) for page in outcome.pages] == [31] * same_coins
    assert [flow.principal for flow in outcome.flows] == [16] * same_coins


def test_change_batches_and_consolidations_page_nobody(tmp_path):
    chain = Coins()
    chain.traffic()
    coin = ("wallet", 10**10)
    for n in range(40):
        _, coin = chain.pay([coin], (f"shop{n}", 10**8), (f"change{n}", coin[1] - 10**8))
    withdrawn = chain.pay([("exchange", 10**10)], *((f"customer{n}", 10**8) for n in range(30)))
    chain.pay(withdrawn, ("cold", 30 * 10**8))
    outcome = Outcome(*chain.batches(tmp_path))
    assert (outcome.pages, outcome.flows) == ([], [])


@pytest.mark.parametrize("same_coins", [True, False])
def test_a_round_trip_on_bitcoin_is_one_that_the_coins_made(tmp_path, same_coins):
    chain = Coins()
    (coin,) = chain.pay([("a", 10**8)], ("b", 10**8))
    (coin,) = chain.pay([coin if same_coins else coin[:2]], ("c", 10**8))
    chain.pay([coin], ("a", 10**8))
    outcome = Outcome(*chain.batches(tmp_path))
    assert [page.name for page in outcome.pages] == ["round_trip"] * same_coins
    assert [group.principal for group in outcome.communities] == [1 if same_coins else 2]


def test_height_orders_a_round_trip_whose_stamps_run_backwards(tmp_path):
    chain, coin = Coins(), ("a", 10**8)
    for payee in "bca":
        (coin,) = chain.pay([coin], (payee, 10**8))
    chain.lines[1]["status"]["block_time"] -= 3600
    (page,) = Outcome(*chain.batches(tmp_path)).pages
    assert page.summary.startswith("1 BTC went round 3 addresses")
    assert [transfer.source for transfer in page.evidence] == list("abc")


@pytest.mark.parametrize("nodes", [1_000, 100_000, 10_000_000])
def test_the_least_fan_is_one_that_few_addresses_have_by_chance(nodes):
    least, by_chance = least_fan(2 * nodes, nodes), lambda count: nodes * poisson.pmf(count, 2)
    assert by_chance(least) <= 100
    assert least == 8 or by_chance(least - 1) > 100


def test_a_large_fan_that_grows_tick_by_tick_holds_every_transfer_once():
    payers = [(f"p{n}", "x", 1000.0, START + 60 * n) for n in range(90)]
    again = [("p3", "x", 1000.0, START + 60 * 80 + 1)] * 2  # from no new counterparty
    payees = [("x", f"q{n}", 500.0, START + 6000 + 60 * n) for n in range(8)]
    (flow,) = Outcome(in_order(traffic(), payers, again, payees)).flows
    assert (flow.shape, flow.transfers, flow.volume) == ("gather-scatter", 100, 96_000)


def test_a_flow_ends_at_a_busy_address_however_much_it_pays_there():
    trades = [("pool", "bot", 5.0, HOUR + 60 * n) for n in range(70)]
    later = [("bot", "stranger", 7000.0, 3 * DAY)]
    flows = Outcome(in_order(traffic(), trades, layering(cash_out="bot"), later)).flows
    (flow,) = (each for each in flows if each.shape == "layering")
    assert flow.destinations == ("bot",) and "stranger" not in flow.members


def skewed(count=60_000):
    """Random payments over two days, in which a few payers are very busy."""
    draw = random.Random(0)
    return [
        (
            f"s{int(count / 2 * draw.random() ** 2.5)}",
            f"t{draw.randrange(count)}",
            draw.lognormvariate(4, 1.5),
            2 * DAY * n / count,
        )
        for n in range(count)
    ]


def fans_among_the_busy(*planted):
    quick = {"tick": "1h", "cycles__enabled": False, "walker__tours_per_node": 0}
    return Outcome(in_order(skewed(), *planted), **quick).flows


def test_the_steady_tail_of_busy_payers_is_chance_but_haste_and_large_amounts_are_not():
    hasty = [("hasty", f"h{n}", 200.0, 1.5 * DAY + 60 * n) for n in range(20)]
    rich = [("rich", f"r{n}", 1e6, DAY * n / 10) for n in range(20)]
    steady = [("steady", f"d{n}", 55.0 * 3 ** (n % 3 - 1), DAY * n / 20) for n in range(40)]
    fans = {flow.sources[0]: flow for flow in fans_among_the_busy(hasty, rich, steady)}
    assert (fans["hasty"].transfers, fans["rich"].transfers) == (20, 20)
    assert "steady" not in fans
    payees = Counter(payer for payer, *_ in skewed())
    assert sum(count >= 8 for count in payees.values()) > 800
    assert len(fans) <= 150  # `max_chance` is 100


def test_dust_from_strangers_does_not_hide_a_fan():
    dust = [(f"stranger{n}", "x", 0.01, START + 1200 * n + 1) for n in range(18)]
    (flow,) = Outcome(in_order(traffic(), timed(FAN_OUT), dust)).flows
    assert (flow.shape, flow.transfers) == ("fan-out", 6)


def test_all_the_records_of_a_growing_fan_cost_a_few_times_its_last():
    payees = [("x", f"l{n}", 1000.0, START + 200 * n) for n in range(800)]
    outcome = Outcome(in_order(traffic(), payees))
    assert [flow.transfers for flow in outcome.flows] == [800]
    # Steps of an eighth make nine times the last; the replay's end repeats that one.
    assert sum(record.transfers for record in outcome.findings.communities) < 13 * 800


def test_an_address_at_the_limit_of_being_a_service_is_one_fan():
    """Each fifth payment is dust, so that a sample's count of the others wavers."""
    draw = random.Random(0)
    amounts = (draw.choice([0.5, 1e5, 1e5, 1e5, 1e5]) for _ in range(1500))
    payees = [("x", f"l{n}", amount, START + 30 * n) for n, amount in enumerate(amounts)]
    assert [flow.status for flow in Outcome(in_order(traffic(), payees)).flows] == ["dissolved"]


@pytest.mark.parametrize("shape", ["fan-in", "fan-out"])
@pytest.mark.parametrize(("each", "pages"), [(1e9, 1), (1e4, 0)])
def test_a_wide_fan_pages_if_each_of_its_payments_is_a_fortune(shape, each, pages):
    pairs = [(leaf, "x") if shape == "fan-in" else ("x", leaf) for leaf in names("l", 90)]
    rows = [(*pair, each, START + 60 * n) for n, pair in enumerate(pairs)]
    outcome = Outcome(in_order(traffic(), rows))
    (flow,) = outcome.flows
    assert (flow.shape, len(outcome.pages)) == (shape, pages)
    # The median is about 100, so `size` is 1 or 2/7.
    assert flow.score == pytest.approx(0.9 if pages else 0.4 + 0.5 * 2 / 7, abs=0.01)


@pytest.mark.parametrize(("count", "amount"), [(900, 1e-6), (60, 1.0)])
def test_strangers_cannot_page_with_a_flood_of_dust_or_beside_one_large_receipt(count, amount):
    dust = [(f"stranger{n}", "x", amount, START + n) for n in range(count)]
    outcome = Outcome(in_order(traffic(), [("whale", "x", 1e12, START)], dust))
    assert ([flow.shape for flow in outcome.flows], outcome.pages) == (["fan-in"], [])


def test_strangers_cannot_silence_a_fan_of_fortunes():
    fortunes = [(f"l{n}", "x", 1e9, START + 60 * n) for n in range(40)]
    dust = [(f"stranger{n}", "x", 0.01, START + 4 * n) for n in range(600)]
    assert len(Outcome(in_order(traffic(3000), fortunes, dust)).pages) == 1
