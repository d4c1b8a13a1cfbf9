"""Following a stand-in for an Ethereum node, with the gaps and limits that providers have."""

import json
from collections import Counter
from contextlib import closing
from itertools import count

import pytest

from connectors.brokers.topics import Destination
from connectors.errors import InputError
from connectors.events import SIGNED, UNSEEN
from connectors.sources.table import choose_source
from streamd.config_loader import load_config
from tests.support.broker import any_broker, new_topic, wait_until
from tests.support.evm import DEPOSIT, ETHER, TRANSFER, WETH, WITHDRAWAL, Tx, call, event, word
from tests.support.evm_server import EvmServer, abi_string
from tests.support.following import Following, transfers_of
from tests.support.ledgers import ELM, OAK, A, B, C, D

KEY = "s3cretKey0123"
TRACERS = ("trace_block", "debug_traceBlockByNumber")
SALE = Tx(
    1,
    call(A, B, 0, call(B, WETH, 0, call(WETH, B, 2 * ETHER)), call(B, A, 2 * ETHER)),
    [
        event(OAK, TRANSFER, A, C, 1_500_000),
        event(WETH, TRANSFER, C, B, 2 * ETHER),
        event(WETH, WITHDRAWAL, B, 2 * ETHER),
    ],
)
UNTRACED = {(A, C, "OAK"): 1.5, (C, B, "WETH"): 2, (B, WETH, "WETH"): 2, (WETH, B, "ETH"): 2}
UNTRACED |= {(A, D, "ETH"): 12}
TRACED = UNTRACED | {(B, A, "ETH"): 2}


def mined(server):
    """Three blocks, of which the second is empty."""
    server.tokens[OAK] = abi_string("OAK"), f"0x{word(6)}"
    server.mine(SALE, Tx(2, call(A, C, ETHER, error="out of gas")))
    server.mine()
    server.mine(*(Tx(10 + at, call(A, D, ETHER)) for at in range(12)))
    return server


def paid(following):
    graph, totals = following.graph, Counter()
    for source, target, weight, *_ in transfers_of(graph):
        totals[graph.address_of(source), graph.address_of(target), graph.unit_of(source)] += weight
    return dict(totals)


@pytest.mark.parametrize("lacks", [(), TRACERS[:1], ("eth_getBlockReceipts", "eth_syncing")])
def test_any_way_to_the_receipts_and_traces_gives_the_same_payments(lacks):
    with mined(EvmServer(lacks)) as server, Following("evm", server.url) as following:
        following.reach(3)
        assert (paid(following), following.source.unseen) == (TRACED, "")
    assert server.calls["eth_call"] == 2  # the wrapper is known
    assert all(server.calls[method] == 1 for method in lacks if method != "eth_syncing")


def test_without_traces_it_says_what_it_cannot_see():
    with mined(EvmServer(TRACERS)) as server, Following("evm", server.url) as following:
        following.reach(3)
        assert (paid(following), following.source.problem) == (UNTRACED, "")
        assert following.source.unseen.startswith("Block 3 came without call traces")
        assert sum("gives no call traces for block 1" in note for note in following.notes) == 1
        with Following("evm", server.url, traces="required") as strict:
            strict.wait_for_problem("evm.traces requires them")
            assert not paid(strict)


def test_a_tracer_that_stumbles_is_asked_again():
    failures = count()
    with mined(EvmServer(TRACERS[:1])) as server:
        server.refuse = lambda method, _: (
            method in TRACERS and next(failures) < 3 and (-32000, "execution timeout")
        )
        with Following("evm", server.url) as following:
            following.reach(3)
            assert paid(following) == TRACED


def error(code, message, id=None):
    return {"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": message}}


@pytest.mark.parametrize(
    ("most", "refusal"),
    [
        (3, (200, [error(-32600, "batch too large", 0)])),
        (3, (413, b"<h1>Too large</h1>")),
        (3, (429, b"")),
        (3, (400, error(-32600, "invalid request"))),
        (1, (200, error(-32600, "batch requests are disabled"))),
    ],
)
def test_batches_shrink_to_what_the_provider_takes(most, refusal):
    with mined(EvmServer(["eth_getBlockReceipts"])) as server:
        server.refuse_request = lambda calls: len(calls) > most and refusal
        with Following("evm", server.url) as following:
            following.reach(3)
            assert paid(following) == TRACED
    assert server.calls["eth_getTransactionReceipt"] == 14


@pytest.mark.parametrize("refusal", [(-32005, "slow down"), (-32090, "Too many requests")])
def test_a_block_that_needs_more_calls_than_the_rate_limit_allows_is_read(refusal):
    calls = count(1)
    with mined(EvmServer(["eth_getBlockReceipts"])) as server:
        server.refuse = lambda *_: next(calls) % 3 == 0 and refusal
        with Following("evm", server.url) as following:
            following.reach(3)
            assert paid(following) == TRACED


def test_a_fork_is_taken_back_even_when_empty_blocks_replace_it():
    with mined(EvmServer()) as server:
        with Following("evm", server.url) as following:
            following.reach(3)
        server.best = server.best[:1]
        for transactions in ([], [SALE], [], []):
            server.mine(*transactions, branch=2)
        with following:
            following.reach(4)
            assert paid(following) == {k: v for k, v in TRACED.items() if k[1] != D}
            assert not following.graph.has_coins


def test_answers_from_two_branches_are_never_mixed():
    def fork(method, _):
        if method == "eth_getBlockReceipts" and server.best[1].branch == 1:
            server.best = server.best[:1]
            server.mine(Tx(1, call(A, B, 0, call(B, C, 5 * ETHER))), branch=2)

    with EvmServer(TRACERS[:1]) as server:
        server.mine(Tx(1, call(A, B, 0, call(B, D, 5 * ETHER))))
        server.refuse = fork
        with Following("evm", server.url, from_height=1) as following:
            following.reach(1)
            assert paid(following) == {(B, C, "ETH"): 5}


def test_confirmations_hold_blocks_back():
    with mined(EvmServer()) as server, Following("evm", server.url, confirmations=2) as following:
        following.reach(3)
        assert paid(following) == {k: v for k, v in TRACED.items() if k[1] != D}


@pytest.mark.parametrize(
    ("symbol", "decimals", "unit", "amount"),
    [
        ("0x" + b"MKR".hex().ljust(64, "0"), f"0x{word(2)}", "MKR", 5),
        (abi_string(b"A\xff"), f"0x{word(0)}", "A\ufffd", 500),
        (abi_string("X" * 5000), f"0x{word(2)}", "X" * 32, 5),
        (f"0x{word(2**200)}", f"0x{word(2)}", "units of 0x6f6f…6f6f", 5),
        (abi_string("ELM"), f"0x{word(255)}", "smallest units of ELM", 500),
        ("0x", "0xzz", "units of 0x6f6f…6f6f", 500),
        (None, None, "units of 0x6f6f…6f6f", 500),
    ],
    ids=range(7),
)
def test_a_token_may_answer_anything(symbol, decimals, unit, amount):
    with EvmServer() as server:
        server.tokens[ELM] = symbol, decimals
        server.mine(Tx(1, call(A, ELM), [event(ELM, TRANSFER, A, B, 500)]))
        with Following("evm", server.url) as following:
            following.reach(1)
            assert paid(following) == {(A, B, unit): amount}


def test_a_flood_of_tokens_costs_few_calls_and_a_token_keeps_its_first_decimals():
    flood = [event(f"0x{at:040x}", TRANSFER, A, B, 1) for at in range(1, 1001)]
    with EvmServer() as server:
        server.tokens[OAK] = abi_string("OAK"), f"0x{word(6)}"
        server.mine(Tx(5, call(D, ELM), flood), SALE)
        server.mine(Tx(6, call(D, ELM), flood))
        with Following("evm", server.url) as following:
            following.reach(2)
        assert (server.calls["eth_call"], len(transfers_of(following.graph))) == (400, 2005)
        server.tokens[OAK] = abi_string("OAK"), f"0x{word(0)}"
        server.mine(SALE._replace(number=7))
        with following:
            following.reach(3)
            assert paid(following)[A, C, "OAK"] == 3


@pytest.mark.parametrize("lacks", [(), TRACERS])
def test_on_an_unknown_chain_wrapping_needs_coins_that_were_seen_to_move(lacks):
    with EvmServer(lacks, chain_id=31337) as server:
        server.tokens[OAK] = server.tokens[ELM] = abi_string("WETH"), f"0x{word(18)}"
        server.mine(
            Tx(1, call(A, OAK, ETHER), [event(OAK, DEPOSIT, A, ETHER)]),
            Tx(2, call(A, ELM), [event(ELM, WITHDRAWAL, A, 9 * ETHER)]),
            Tx(3, call(A, B, ETHER), [event(B, DEPOSIT, A, ETHER)]),  # a wallet, which is no token
        )
        with Following("evm", server.url) as following:
            following.reach(1)
    rows = {row[:3] for row in transfers_of(following.graph)}
    assert rows == {(A, OAK, 1), (A, B, 1), (f"{OAK}@{OAK}", f"{A}@{OAK}", 1)}


def test_it_waits_for_a_node_that_is_syncing():
    with mined(EvmServer()) as server:
        server.highest = 9000
        with Following("evm", server.url) as following:
            following.wait_for_problem("still syncing, at block 3 of 9,000")


@pytest.mark.parametrize("url", [f"/v2/{KEY}", f"/rpc?chain=1&apikey={KEY}"])
def test_a_key_in_the_url_is_never_shown(url):
    with mined(EvmServer()) as server:
        server.refuse_request = lambda _: (401, error(-32002, f"{url.upper()} is not valid"))
        following = Following("evm", server.url + url)
        with following, pytest.raises(InputError, match="is not valid; check") as refusal:
            following.reach(3)
        server.refuse_request, following.position = lambda _: None, None
        with following:
            following.reach(3)
            server.refuse = lambda *_: (429, f"{KEY} is over its quota")
            following.wait_for_problem("limits the rate of calls (*** is over its quota)")
        assert set(server.requests) == {url}
    shown = refusal.value, following.notes, following.position, following.config
    assert KEY.lower() not in repr(shown).lower()


def test_kafka_carries_transactions_assets_attributes_and_forks(tmp_path):
    def produce(until):
        settings = {"evm.url": server.url, "kafka.brokers": broker.address}
        config, notes = load_config(overrides=settings), []
        source = choose_source(config.source_tables(), to_copy=True)
        to = Destination(config.kafka, topic, 3, notes.append)
        with closing(source.copy(config.input, to, notes.append)) as copying:
            wait_until(lambda: next(copying) is None or until in "\n".join(notes), until)

    with any_broker(tmp_path) as broker, mined(EvmServer(TRACERS)) as server:
        topic = new_topic()
        produce("sent block 3")
        with Following("kafka", brokers=broker.address, topics=topic) as through:
            through.until(lambda: paid(through) == UNTRACED)
            server.best = server.best[:3]
            server.mine(branch=2)
            server.mine(Tx(10, call(A, D, ETHER)))
            produce("sent block 4")
            through.until(lambda: paid(through) == UNTRACED | {(A, D, "ETH"): 1})
            assert "without call traces" in through.source.unseen
        with Following("evm", server.url) as direct:
            direct.reach(4)
        sent = [json.loads(message.value()) for message in broker.read(topic)]
    assert [each.get("evm_transaction") for each in sent].count(SALE.hash) == 1
    assert transfers_of(through.graph) == transfers_of(direct.graph)
    assert through.marks > direct.marks > {(SALE.hash, SIGNED), (SALE.hash, UNSEEN)}
    assert not through.graph.has_coins
