import json
from dataclasses import replace

import numpy as np
import pytest

from connectors.assets import ZERO_ADDRESSES, AssetRecord
from connectors.events import EventBatch, Kind
from connectors.formats.messages import MessageDecoder
from connectors.formats.profile import Token
from connectors.formats.settings import InputSettings
from streamd.compute.serialization import pack, unpack
from streamd.graph.assets import MOST_UNUSED
from streamd.graph.layout import SERVICE, WATCHED
from streamd.graph.names import NUMBERS
from streamd.graph.window import Graph
from tests.graph.test_window import saved
from tests.support.inputs import read_paths
from tests.support.ledgers import graph_of

TOKEN, ZERO = "0x" + "12" * 20, ZERO_ADDRESSES[0]


def batch(*rows, **columns):
    source, target, weight = zip(*rows, strict=True)
    edges = EventBatch.of_edges(source, target, weight, **columns)
    return replace(edges, unit="ETH", assets={"EUR": "EUR"})


@pytest.fixture(params=["live", "restored"])
def graph(request):
    graph = Graph()
    graph.apply(
        batch(
            ("a", "b", 1),
            ("a@EUR", "b@EUR", 20),
            ("b@EUR", "c@EUR", 5),
            (f"{ZERO}@{TOKEN}", f"a@{TOKEN}", 300),
            ("a@example.com", ZERO, 4000),
        )
    )
    return graph if request.param == "live" else Graph.restore(saved(graph))


def flagged(graph, flag):
    transfers = graph.all_transfers()
    nodes = sorted({*transfers.source.tolist(), *transfers.target.tolist()})
    return {name for name, on in zip(graph.names(nodes), graph.flags(nodes) & flag) if on}  # noqa: B905


def test_assets_are_never_added(graph):
    assert graph.weight == 4001
    assert graph.totals_by_asset() == {"": 4001, TOKEN: 300, "EUR": 25}


def test_a_name_tells_its_unit_and_an_email_address_is_no_asset(graph):
    names = ["a", "a@EUR", f"a@{TOKEN}", "a@example.com"]
    assert [*map(graph.unit_of, names)] == ["ETH", "EUR", "units of 0x1212…1212", "ETH"]
    assert [*map(graph.address_of, names)] == ["a", "a", "a", "a@example.com"]
    assert graph.in_every_asset(["a"]) == ["a", f"a@{TOKEN}", "a@EUR"]
    assert graph.for_every_asset({"c": 2.0}) == {"c": 2.0, "c@EUR": 2.0}


def test_a_mark_covers_every_asset_now_and_later(graph):
    graph.mark(["a", "d"], WATCHED)
    graph.apply(batch(("d@EUR", "e@EUR", 1)))
    assert flagged(graph, WATCHED) == {"a", "a@EUR", f"a@{TOKEN}", "d@EUR"}
    graph.mark(["a", "d"], WATCHED, on=False)
    assert not flagged(graph, WATCHED)


def test_the_zero_address_is_a_service_whatever_the_lists_say(graph):
    assert flagged(graph, SERVICE) == {ZERO, f"{ZERO}@{TOKEN}"}
    graph.mark([ZERO], SERVICE, on=False)
    assert flagged(graph, SERVICE) == {ZERO, f"{ZERO}@{TOKEN}"}


def test_a_retraction_takes_back_one_transfer_which_may_then_come_again():
    graph = Graph()
    graph.apply(batch(("a", "b", 5), ("a", "b", 5), ("a", "b", 7), id=["1", "2", ""]))
    for _ in range(2):  # delivered twice
        graph.apply(batch(("a", "b", 0), ("a", "b", 7), id=["1", ""], kind=Kind.RETRACT))
        assert [(t.weight, t.id) for t in graph.describe(graph.all_transfers())] == [(5, "2")]
    graph.apply(batch(("a", "b", 5), id=["1"]))
    assert graph.weight == 10


def decoded(decoder, *records):
    return decoder.decode([json.dumps(record).encode() for record in records], str)[0]


def token_transfer(source, target, amount, contract, symbol, time=1):
    ends = {"from": source, "to": target, "amount": amount, "time": time}
    return ends | {"contract_address": contract, "symbol": symbol}


def spam(count, start=0):
    """A new token each second."""
    numbers = range(start, start + count)
    return [token_transfer(ZERO, "victim", 1, f"0x{n + 1:040x}", f"T{n}", n + 1) for n in numbers]


@pytest.mark.parametrize("flood", [0, 5000])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_fake_token_does_not_take_the_real_one_s_rate(tmp_path, restarts, flood):
    (tmp_path / "rates.csv").write_text("OAK,1\n")
    settings, fake = InputSettings(rates=str(tmp_path / "rates.csv")), "0x" + "fa" * 20
    decoder = MessageDecoder(settings, print)
    decoded(decoder, token_transfer("a", "b", 5, TOKEN, "OAK"))
    decoded(decoder, *spam(flood))
    if restarts:
        decoder = MessageDecoder(settings, print, decoder.saved())
    forged, real = (
        token_transfer("x", "b", 9e6, fake, "OAK"),
        token_transfer("b", "c", 7, TOKEN, "OAK"),
    )
    graph = graph_of(decoded(decoder, forged, real))
    assert graph.totals_by_asset() == {"": 7, fake: 9e6}
    assert (graph.unit, graph.unit_of(f"b@{fake}")) == ("OAK", "OAK (0xfafa…fafa)")


def test_new_tokens_without_end_take_bounded_room_and_push_out_no_currency():
    decoder, graph, sizes = MessageDecoder(InputSettings(), print), Graph(600), []
    graph.mark(["victim"], WATCHED)
    coins = (
        {"from": "a", "to": "b", "amount": 1, "time": 1, "currency": c} for c in ("ETH", "EUR")
    )
    graph.apply(decoded(decoder, *coins))
    for start in range(0, 12_000, 500):
        graph.apply(decoded(decoder, *spam(500, start)))
        stored = len(decoder.saved()) + sum(array.nbytes for array in saved(graph).values())
        sizes.append((stored, graph._storage.names.used[NUMBERS]))
    assert (np.max(sizes[12:], axis=0) <= 1.05 * np.max(sizes[:12], axis=0)).all()
    assert len(graph.assets) == 600 + MOST_UNUSED
    assert graph.unit_of("a@EUR") == "EUR"
    assert Graph.restore(saved(graph), 600).assets == graph.assets
    assert len(graph.nodes_of("victim")) == 600


@pytest.mark.parametrize(
    ("column", "first", "again", "second"),
    [("blockchain", "ethereum", "Ethereum", "arbitrum"), ("chainId", "0x1", "1", "42161"),
     ("network", "eth-mainnet", "ERC20", "Arbitrum One")],
)  # fmt: skip
def test_a_receipt_on_one_chain_funds_no_payment_on_another(tmp_path, column, first, again, second):
    rows = f"{first},1,a,b,ETH,100\n{second},2,b,c,ETH,100\n{again},3,b,d,ETH,40\n"
    (tmp_path / "log.csv").write_text(f"{column},time,from,to,symbol,amount\n{rows}")
    graph = graph_of(read_paths(tmp_path / "log.csv", strict=True).batch)
    assert graph.nodes_of("b") == ["b", "b@arbitrum:ETH"]
    assert graph.totals_by_asset() == {"": 140, "arbitrum:ETH": 100}
    assert graph.asset_record("b") == AssetRecord("ETH", "ethereum", "", "ETH", None, "native")
    assert graph.unit_of("c@arbitrum:ETH") == "ETH on arbitrum"


def test_a_bank_s_networks_are_no_chains(tmp_path):
    (tmp_path / "log.csv").write_text("network,from,to,amount\nvisa,a,b,5\nswift,b,c,5\n")
    assert graph_of(read_paths(tmp_path / "log.csv").batch).nodes == 3


def test_the_first_chain_and_an_asset_s_record_outlast_a_restart():
    settings = InputSettings(tokens=(Token(TOKEN, "OAK", 6),))
    decoder = MessageDecoder(settings, print)
    payment = token_transfer("a", "b", 2_000_000, TOKEN, "")
    graph = Graph.restore(saved(graph_of(decoded(decoder, payment | {"chain": "base"}))))
    assert graph.asset_record(f"a@{TOKEN}") == AssetRecord("OAK", "base", TOKEN, "OAK", 6, "listed")
    decoder = MessageDecoder(settings, print, decoder.saved())
    graph.apply(decoded(decoder, payment | {"chain": "bsc"}))
    assert graph.totals_by_asset() == {"": 0, TOKEN: 2, f"bsc:{TOKEN}": 2}


def test_format_2_gives_records_by_the_assets_names_and_units(graph):
    state = dict(saved(graph))
    header = unpack(state["header"], dict)
    del header["asset_records"]
    state["header"] = pack(header | {"assets": {"EUR": "EUR", TOKEN: "OAK", "GBP": "GBP"}})
    old = Graph.restore(state)
    assert old.assets == {TOKEN: "OAK", "EUR": "EUR", "GBP": "GBP"}
    assert old.asset_record(f"a@{TOKEN}") == AssetRecord("OAK", contract=TOKEN, symbol="OAK")
    assert old.totals_by_asset() == graph.totals_by_asset()
