import pytest

import streamd
from connectors.tags import Tag
from streamd.tracing.deposit_addresses import deposit_address
from streamd.tracing.follow import follow_money
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Watchlist
from tests.alerts.scenes import Scene
from tests.support.environment import data_file
from tests.support.inputs import tx

USDT = "@0xdac17f958d2ee523a2206206994597c13d831ec7"
TAGS = [
    Tag("w"),
    *(Tag(f"hot{n}", f"Bourse {n}", "exchange") for n in (1, 2)),
    Tag("rival", "Agora 1", "exchange"),
    Tag("pool", "Blender", "mixer"),
]
SWEPT = [("w", "x", 100), ("x", "hot1", 99.5), ("ann", "x", 20), ("x", "hot2", 20)]
IN_TOKENS = [(a + USDT, b + USDT, amount) for a, b, amount in SWEPT]
CASES = {
    "two wallets of one exchange": (SWEPT, 2),
    "one deposit not swept yet": ([*SWEPT, ("w", "x", 500)], 2),
    "dusted": ([*SWEPT, ("x", "fake", 0), *((f"d{n}", "x", 1e-5) for n in range(3000))], 2),
    "gas from the exchange": ([("hot1", "x", 0.1), *IN_TOKENS, ("x", "hot1", 0.05)], 2),
    "gas from an untagged wallet": ([("gas", "x", 0.1), *IN_TOKENS, ("x", "gas", 0.05)], 2),
    "also pays a friend": ([*SWEPT, ("ann", "x", 5), ("x", "bob", 5)], 0),
    "pays a friend in a token": ([*SWEPT, ("x" + USDT, "bob" + USDT, 5)], 0),
    "keeps most": ([("w", "x", 100), ("x", "hot1", 30)], 0),
    "two exchanges": ([*SWEPT, ("ann", "x", 5), ("x", "rival", 5)], 0),
    "a mixer": ([("w", "x", 100), ("x", "pool", 100)], 0),
    "returns a withdrawal": ([("hot1", "x", 100), ("x", "hot1", 100)], 0),
}


def scene_of(rows):
    scene = Scene(tags=TAGS)
    scene.tick(*((*row, 60 * at) for at, row in enumerate(rows)))
    return scene


@pytest.mark.parametrize("case", CASES)
def test_an_address_that_only_sweeps_to_one_exchange(case):
    rows, sweeps = CASES[case]
    scene = scene_of(rows)
    found = deposit_address(scene.graph, scene.monitor.watchlist, "x")
    expected = ("Bourse", ("hot1", "hot2"), [99.5, 20]) if sweeps else None
    assert (found and (found.exchange, found.wallets, [t.weight for t in found.sweeps])) == expected


def test_the_alert_and_the_trace_name_it_and_not_one_that_got_only_dust():
    scene = scene_of([*SWEPT, ("w", "y", 1e-6), ("bob", "y", 900), ("y", "hot1", 900)])
    sentence = (
        "100 of it reached x, likely a deposit address of Bourse: "
        "it has passed its money on to Bourse alone, in 2 sweeps."
    )
    assert [it for it in scene.case().remarks if "deposit" in it] == [sentence]
    trace = follow_money(scene.graph, "w", watchlist=scene.monitor.watchlist)
    assert [it.summary for it in trace.deposits] == [sentence]


@pytest.mark.parametrize("others", [0, 300])
def test_on_bitcoin_a_sweep_may_spend_many_customers_coins(others):
    scene = Scene(tags=TAGS)
    coins = [("x", 10**8, "00", ("a" * 64, 0))]
    coins += [(f"c{n}", 10**6, "00", ("b" * 64, n)) for n in range(others)]
    half = sum(coin[1] for coin in coins) // 2 - 500
    scene.mine(tx("a" * 64, [("w", 10**8)], [("x", 10**8)]))
    scene.mine(tx("c" * 64, coins, [("hot1", half), ("hot2", half - 1)], height=101))
    assert "likely a deposit address of Bourse" in scene.case().remarks[0]
    assert deposit_address(scene.graph, scene.monitor.watchlist, "x").sweep_count == 1


def test_the_accounts_that_took_ronins_money_are_recognised():
    graph = streamd.read_graph(data_file("thefts/ronin.csv.gz"))
    tags = streamd.load_tags([data_file("thefts/etherscan_labels.json")], watch=False)
    watchlist = Watchlist(WatchSettings(), tags)
    watchlist.mark_present(graph)
    for address, exchange in (
        ("0x6102f081de19eb53404b684b4e14667745a4c874", "Huobi"),
        ("0x036587e77eabe6a7e181886a5a6ed10dc25654f9", "FTX Exchange"),
    ):
        assert deposit_address(graph, watchlist, address).exchange == exchange
    assert not deposit_address(graph, watchlist, "0x098b716b8aaf21512996dc57eb0615e2383e2f96")
