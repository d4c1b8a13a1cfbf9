"""Money through swaps, routers and wrapping. Ledgers are CSV, read by the real decoder."""

import gzip
import json
import random
from collections import Counter

import pytest
from pytest import approx

from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.tags import Tag
from streamd.graph.reading import Role
from streamd.tracing.bridges import bridge_between
from streamd.tracing.follow import follow_money
from streamd.tracing.reach import find_paths
from tests.alerts.scenes import Scene
from tests.support.environment import data_file
from tests.support.evm import WETH
from tests.support.inputs import read_paths
from tests.support.laundering import Outcome, layering, traffic
from tests.support.ledgers import OAK, A, B, graph_of
from tests.support.trades import Trades, resting

THEFT = ["thief mule 100 OAK"]
SWAP = ["mule pool 100 OAK", "pool mule 5 ETH"]
CASH_OUT = ["mule shop 5 ETH"]
ROUTED = ["mule router 100 OAK", "router pool 100 OAK", "pool router 5 ETH", "router mule 5 ETH"]


@pytest.fixture
def trades(tmp_path):
    return Trades(tmp_path)


@pytest.mark.parametrize("swap", [SWAP, SWAP[::-1], ROUTED, ROUTED[::-1]])
@pytest.mark.parametrize("services", [(), ("pool", "router")])
def test_a_swap_is_followed_both_ways_in_any_order_and_through_services(trades, swap, services):
    graph = trades.graph(THEFT, swap, CASH_OUT)
    graph.mark(services, Role.SERVICE)
    found = follow_money(graph, "thief@OAK")
    assert resting(found) == {"shop@ETH": (1, 5)}
    assert len(found.holdings[0].path) == 2 + len(swap) and "swaps" in found.conversions[0]
    assert resting(follow_money(graph, "shop@ETH", backwards=True)) == {"thief@OAK": (1, 100)}


def test_only_the_traced_share_is_converted_and_each_swap_at_its_own_price(trades):
    dear, cheap = ["mule pool 100 OAK", "pool mule 8 ETH"], ["mule pool 100 OAK", "pool mule 2 ETH"]
    graph = trades.graph(["other mule 100 OAK"], THEFT, dear, ["mule shop 8 ETH"], cheap)
    found = resting(follow_money(graph, "thief@OAK"))
    assert found == {"shop@ETH": approx((0.5, 4)), "mule@ETH": approx((0.5, 1))}


def test_the_payer_is_no_converter_of_what_it_gets(trades):
    graph = trades.graph(["thief pool 5 ETH"], SWAP, signers={1: "mule"})
    assert resting(follow_money(graph, "thief@ETH")) == {"mule@ETH": (1, 5)}
    graph = trades.graph(SWAP)
    graph.mark(["pool"], Role.SERVICE)
    assert resting(follow_money(graph, "pool@ETH")) == {"mule@ETH": (1, 5)}


def test_a_fee_rests_with_the_router_and_a_refund_was_never_paid(trades):
    swap = ["mule router 120 OAK", "router pool 99 OAK", "router mule 20 OAK", "pool mule 5 ETH"]
    found = resting(follow_money(trades.graph(THEFT, swap), "thief@OAK"))
    assert found == {"mule@ETH": approx((0.99, 5)), "router@OAK": approx((0.01, 1))}


def test_a_flash_loan_neither_dilutes_nor_takes_the_money(trades):
    loan = ["bank mule 1e9 OAK", "mule shop 90 OAK", "mule vault 1000000010 OAK"]
    found = resting(follow_money(trades.graph(THEFT, [*loan, "vault bank 1e9 OAK"]), "thief"))
    assert found == {"shop": approx((0.9, 90)), "vault": approx((0.1, 10))}


def test_orders_that_are_settled_together_share_in_proportion_and_say_so(trades):
    batch = ["mule desk 100 OAK", "ann desk 300 OAK", "desk bob 15 ETH", "desk cat 5 ETH"]
    found = follow_money(trades.graph(THEFT, batch), "thief@OAK")
    assert resting(found) == {"bob@ETH": approx((0.75, 3.75)), "cat@ETH": approx((0.25, 1.25))}
    assert "several orders" in found.conversions[-1]


def test_money_that_goes_into_a_pool_with_nothing_coming_out_has_reached_a_service(trades):
    graph = trades.graph(THEFT, ["mule pool 100 OAK"], ["pool other 5 ETH"])
    graph.mark(["pool"], Role.SERVICE)
    assert follow_money(graph, "thief@OAK").holdings[0].end == "service"


def test_paths_lead_through_a_swap_to_an_address_in_any_asset(trades):
    graph = trades.graph(THEFT, ROUTED, ["mule shop 4 ETH"], ["other far 1 ELM"])
    found = find_paths(graph, "thief@OAK", "shop")
    assert found.summary == (
        "Yes: 80 OAK, 80% of the 100 OAK that thief@OAK paid, reached shop, as 4 ETH."
    )
    (path,) = found.paths
    assert [step.weight for step in path.transfers] == [100, 100, 100, 5, 5, 4]
    assert "conversion is followed only" in find_paths(graph, "thief@OAK", "far").summary


@pytest.mark.parametrize("seed", range(20))
def test_shares_add_up_and_both_directions_agree_on_random_trades(trades, seed):
    """If a tenth of a payment came from the thief, the thief's trace has that much on it."""
    draw, people, assets = random.Random(seed), "abcd", ("OAK", "ELM", "ETH")
    ledger = [["thief a 100 OAK"]]
    for _ in range(25):
        (payer, payee), (given, got) = draw.sample(people, 2), draw.sample(assets, 2)
        paid = f"{draw.randint(1, 60)} {given}"
        swap = [f"{payer} pool {paid}", f"pool {payer} {draw.randint(1, 60)} {got}"]
        ledger.append(draw.choice([draw.sample(swap, 2), [f"{payer} {payee} {paid}"]]))
    ledger += [[f"{name} shop 30 ETH"] for name in people]
    graph = trades.graph(*ledger)
    graph.mark(["pool"], Role.SERVICE)
    forwards = resting(follow_money(graph, "thief@OAK", min_share=0))
    backwards = resting(follow_money(graph, "shop@ETH", backwards=True, min_share=0))
    assert sum(share for share, _ in forwards.values()) == approx(1)
    assert forwards.get("shop@ETH", (0, 0))[1] == approx(120 * backwards.get("thief@OAK", (0,))[0])


def scene_of(batch, *watched, services=("shop",)):
    scene = Scene(tags=[*map(Tag, watched), *(Tag(it, category="exchange") for it in services)])
    for time in sorted(set(batch.time)):
        scene.feed(batch.take((batch.time == time).nonzero()[0]))
    return scene


@pytest.mark.parametrize("watched", [["thief"], ["thief", "mule"]])
def test_an_exposure_alert_says_what_left_and_what_it_became(trades, watched):
    scene = scene_of(trades.batch(THEFT, ROUTED, ["mule shop 4 ETH"]), *watched)
    alert = scene.case()
    others = " and 1 other" * (len(watched) - 1)
    assert alert.summary == (
        f"100 OAK left watched address thief{others}; 4 ETH reached the service shop."
    )
    assert (alert.severity, alert.node) == ("critical", "thief@OAK")
    assert (alert.figures["amount"], alert.figures["at_services"]) == approx((100, 80))
    parts = [(it.fate, it.amount, it.node) for it in alert.breakdown]
    assert parts == [("at_services", approx(4), "shop@ETH"), ("resting", approx(1), "mule@ETH")]
    assert len({it.case for it in scene.monitor.open_alerts()}) == 1
    scene.restart()
    scene.feed(trades.batch(["mule shop 1 ETH"], ["x y 1 OAK"], start=9))
    assert scene.case().summary.endswith("5 ETH reached the service shop.")


def test_a_theft_in_several_assets_is_one_case(trades):
    scene = scene_of(trades.batch(THEFT, ["thief other 7 ETH"], SWAP, CASH_OUT), "thief")
    assert scene.case().summary == (
        "100 OAK and 7 ETH left watched address thief; 5 ETH reached the service shop."
    )
    assert len({it.case for it in scene.monitor.open_alerts()}) == 1


def test_what_a_thief_swaps_and_pays_on_within_one_block_counts_once(trades):
    own_swap = ["thief pool 100 OAK", "pool thief 5 ETH"]
    batch = trades.batch(["friend thief 1 ETH"], own_swap, ["thief mule 5 ETH"], CASH_OUT)
    batch.time[:] = batch.time[0]
    alert = scene_of(batch, "thief").case()
    assert [(it.fate, it.amount) for it in alert.breakdown] == [("at_services", approx(5))]


def test_two_thefts_that_swap_at_one_pool_stay_apart(trades):
    second = [["robber fence 100 OAK"], ["fence pool 100 OAK", "pool fence 4 ETH"]]
    scene = scene_of(trades.batch(THEFT, SWAP, *second), "thief", "robber")
    assert len({it.case for it in scene.monitor.open_alerts()}) == 2


@pytest.mark.parametrize("watched", [["thief"], ["thief", "mule"]])
def test_with_rates_a_swap_counts_once(trades, watched):
    (rates := trades.folder / "rates.csv").write_text("asset,rate\nETH,1\nOAK,0.05\n")
    scene = scene_of(trades.batch(THEFT, SWAP, CASH_OUT, rates=str(rates)), *watched)
    assert [(it.fate, it.amount) for it in scene.case().breakdown] == [("at_services", 5)]
    assert scene.case().figures["amount"] == 5


@pytest.mark.parametrize(("replaced", "held"), [(2, [0, 0, 2.5]), (3, [100, 0, 0])])
def test_a_fork_takes_back_a_swap_or_half_of_the_money_in_it(trades, replaced, held):
    batch = trades.batch(["thief mule 50 OAK"], ["thief mule 50 OAK"], ROUTED, CASH_OUT)
    batch.height[:] = batch.block[:] = (batch.time - batch.time[0]) // 60 + 1
    scene = scene_of(batch, "thief")
    scene.tick(("x", "y", 1, batch.time[-1]), block=(replaced, 99))
    assert [*scene.held(["mule@OAK", "mule@ETH", "shop@ETH"]).values()] == approx(held)


@pytest.mark.parametrize("services", [(), ("pool",)])
def test_a_layering_whose_ends_swap_is_one_case_in_both_assets(trades, services):
    hops = [[f"{a} {b} {weight} OAK"] for a, b, weight, _ in layering()[:-4]]
    swaps = [[f"d{n} pool 2000 OAK", f"pool d{n} 1 ETH"] for n in range(4)]
    onward = [[f"{a}{n} {b}{n} 1 ETH"] for a, b in ("de", "ef") for n in range(4)]
    quiet = [[f"{a} {b} {weight} OAK"] for a, b, weight, _ in traffic()]
    stranger = [["ann pool 500 OAK", "pool ann 0.25 ETH"], ["ann bob 0.25 ETH"]]
    batch = trades.batch(*quiet, *hops, *swaps, *stranger, *onward)
    outcome = Outcome(batch, watch__services=list(services))
    (page,) = outcome.pages
    assert {f"f{n}@ETH" for n in range(4)} < set(page.members) and "ann@ETH" not in page.members
    assert page.summary.startswith("8,000 OAK went from thief") and "goes on in" in page.summary
    assert sorted(flow.principal for flow in outcome.flows) == [4, 8000]


def test_a_linked_bridge_is_crossed_both_ways_and_only_by_its_own_deposit(trades):
    deposit = ["mule gate 99 OAK", "mule relayer 1 OAK"]
    graph = trades.graph(
        THEFT, deposit, ["ann gate 7 OAK"], ["mint far 98 ELM"], ["far shop 49 ELM"]
    )
    graph.mark(["gate"], Role.SERVICE)
    with pytest.raises(InputError, match="names 2 payments, not one; try tx1/gate@OAK"):
        bridge_between(graph, "tx1", "tx3")
    graph.bridges = (bridge_between(graph, "tx1/gate", "tx3"),)
    found = follow_money(graph, "thief@OAK")
    half = approx((0.495, 49))
    assert resting(found) == {"far@ELM": half, "shop@ELM": half, "relayer@OAK": approx((0.01, 1))}
    assert "bridge" in found.conversions[0]
    backwards = follow_money(graph, "shop@ELM", backwards=True)
    assert resting(backwards) == {"thief@OAK": approx((1, 49.5))}
    assert resting(follow_money(graph, "ann@OAK")) == {"gate@OAK": (1, 7)}


def test_a_token_that_is_minted_for_a_payment_is_its_proceeds(tmp_path):
    rows = [(A, B, 5, "ETH", 1, 1), (B, OAK, 5, "ETH", 2, 2), ("0x" + "0" * 40, B, 4, OAK, 2, 2)]
    ends = [[name + f"@{OAK}" * (row[3] == OAK) for name in row[:2]] for row in rows]
    _, _, weights, _, times, ids = zip(*rows, strict=True)
    graph = graph_of(EventBatch.of_edges(*zip(*ends, strict=True), weights, times, map(str, ids)))
    assert resting(follow_money(graph, A)) == {f"{B}@{OAK}": (1, 4)}


# The first topics of the Swap events of Uniswap 2 and 3, and of their many copies.
SWAPS = ("0xd78ad95fa46c994b6551d0da85fc275fe613ce37", "0xc42079f94a6350d7e6235f29174924f928cc2ac8")


def swaps_in(height):
    """By the pools' own events: the transaction, the pool, and whom it was told to pay."""
    path = data_file("ethereum/blocks") / f"{height}.receipts.json.gz"
    for receipt in json.loads(gzip.decompress(path.read_bytes())):
        for log in receipt["logs"]:
            if log["topics"] and log["topics"][0].startswith(SWAPS):
                yield receipt["transactionHash"], log["address"], "0x" + log["topics"][2][26:]


def test_the_swaps_of_real_blocks_are_followed_to_their_payee():
    """A trace from whoever paid the pool must take the pool's payout, and not rest at the pool."""
    outcomes = Counter()
    for height in (16899757, 17053184, 18000000, 18500000):
        batch = read_paths(*data_file("ethereum/blocks").glob(f"{height}.*")).batch
        graph = graph_of(batch)
        for hash, pool, payee in swaps_in(height):
            legs = graph.describe(graph.transfers_in(graph.transaction_numbers([hash])))
            payers = {it.source for it in legs if graph.address_of(it.target) == pool}
            stops = [it for name in payers for it in follow_money(graph, name).holdings]
            steps = {step for it in stops for step in it.path} & {*legs}
            ends = {tuple(map(graph.address_of, (it.source, it.target))) for it in steps}
            outcomes[(pool, payee) in ends] += 1
            for it in stops:
                if it.end == "unseen":
                    outcomes["unseen"] += 1
                    assert height >= 18000000 and graph.address_of(it.path[-1].source) == WETH
    assert outcomes[True] >= 0.95 * (outcomes[True] + outcomes[False]) > 80, outcomes
    assert outcomes["unseen"]


def test_rows_with_one_id_at_different_times_are_no_transaction():
    batch = EventBatch.of_edges("ab", "bc", [4, 4], [1, 2], ["same", "same"])
    graph = graph_of(batch)
    graph.mark(["b"], Role.SERVICE)
    assert resting(follow_money(graph, "a")) == {"b": (1, 4)}
