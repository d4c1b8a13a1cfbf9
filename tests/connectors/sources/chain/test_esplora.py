"""Following a chain from a loopback Esplora server: paging, forks, restarts and outages."""

import json
import random

import pytest

import streamd
from connectors.errors import InputError
from connectors.events import Reject
from connectors.sources.chain import explorer, follower, source
from connectors.sources.chain.settings import EsploraSettings
from tests.support.broker import wait_until
from tests.support.chain_servers import START, Chain, EsploraServer, MempoolServer, unreliable
from tests.support.following import Following, transfers_of


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(explorer, "_FIRST_WAIT_SECONDS", 1e-5)
    monkeypatch.setattr(follower, "_LONGEST_RETRY_SECONDS", 0.01)


def grown(chain, blocks, payments=1):
    """Each block has a run of payments, each spending the last."""
    for _ in range(blocks):
        coin = chain.pay([], ("faucet", 10**6)), 0
        for number in range(payments):
            coin = chain.pay([coin], (f"a{len(chain.transactions)}", 10**6 - number)), 0
        chain.mine()
    return chain


def replayed(chain, folder):
    (folder / "final.jsonl").write_text("\n".join(map(json.dumps, chain.confirmed())))
    return transfers_of(streamd.read_graph(folder / "final.jsonl"))


@pytest.mark.parametrize("page", [10, 25])
def test_every_block_is_read_from_a_server_that_throttles_and_drops(tmp_path, page):
    chain = Chain()
    for payments in (0, 23, 24, 48, 130):
        grown(chain, 1, payments)
    with EsploraServer(chain, page) as server:
        server.trouble = unreliable
        with Following("esplora", server.url) as following:
            following.reach(5)
            assert following.source.progress() == (5, 0, START + 3000)
    assert following.ids == [each["txid"] for each in chain.confirmed()]
    assert transfers_of(following.graph) == replayed(chain, tmp_path)


@pytest.mark.parametrize(
    ("settings", "first"),
    [
        ({"window": "1h"}, 14),  # a block every ten minutes, and the tip is 20
        ({"window": "1h", "look_back": "10m"}, 19),
        ({"window": "1h", "from_height": 3}, 3),
        ({"window": "30d"}, 0),
    ],
)
def test_it_starts_one_window_back_or_where_it_is_told(settings, first):
    chain = grown(Chain(), 20)
    with EsploraServer(chain) as server, Following("esplora", server.url, **settings) as following:
        following.reach(20)
    wanted = [it["txid"] for it in chain.confirmed() if it["status"]["block_height"] >= first]
    assert following.ids == wanted


@pytest.mark.parametrize("seed", range(4))
def test_after_any_forks_and_restarts_the_window_is_the_final_chains(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(follower, "_KEPT_HEADERS", 2)  # deeper forks need the server's record
    draw, chain = random.Random(seed), grown(Chain(), 8)

    def change():
        depth = draw.randrange(5)
        if depth:
            chain.undo(depth)
            chain.mempool = chain.mempool[: draw.randrange(len(chain.mempool) + 1)]
        grown(chain, depth + draw.randrange(not depth, 3), payments=2)

    with EsploraServer(chain) as server:
        following = Following("esplora", server.url)
        for _ in range(4):
            with following:
                change()  # while it reads
                newest = chain.blocks[chain.best[-1]["id"]][1][0]
                following.until(lambda newest=newest: newest in following.ids)
                assert transfers_of(following.graph) == replayed(chain, tmp_path)
            change()  # while it is down


def test_a_server_that_is_behind_takes_nothing_back(tmp_path):
    chain = grown(Chain(), 8)
    whole = chain.best
    with EsploraServer(chain) as server, Following("esplora", server.url) as following:
        following.reach(8)
        chain.best = whole[:3]
        following.wait_for_problem("is at block 2, and streamd has read to 8")
        chain.best = whole
        following.reach(len(grown(chain, 1).best) - 1)
    assert following.ids == [each["txid"] for each in chain.confirmed()]
    assert following.graph.counters.retracted == 0


def test_an_outage_shows_and_is_told_once():
    chain = grown(Chain(), 2)
    with EsploraServer(chain) as server, Following("esplora", server.url) as following:
        following.reach(2)
        server.trouble, asked = lambda *_: 502, len(server.requests)
        following.wait_for_problem("HTTP status 502")
        following.until(lambda: len(server.requests) > asked + 40)
        server.trouble = lambda *_: None
        following.reach(len(grown(chain, 1).best) - 1)
    assert following.notes == [
        f"the Esplora server at {server.address} answered with HTTP status 502; waiting for it",
        "the source is ready again",
    ]


def test_the_mempool_is_read_once_and_its_payments_count_once_when_mined():
    chain = Chain()
    payment = chain.pay([chain.mine("alice")], ("bob", 100))
    with EsploraServer(chain) as server, Following("esplora", server.url, mempool=True) as it:
        it.until(lambda: server.requests.count("/api/mempool/txids") > 3 and payment in it.ids)
        assert it.ids.count(payment) == 1
        chain.mine()
        it.reach(2)
    assert [transfer[:3] for transfer in transfers_of(it.graph)] == [("alice", "bob", 1e-6)]


def test_with_confirmations_a_block_that_is_replaced_in_time_is_never_seen():
    chain = grown(Chain(), 4)
    with EsploraServer(chain) as server:
        with Following("esplora", server.url, confirmations=2) as following:
            following.reach(4)
        chain.undo(2)
        chain.mempool = []
        with following:
            following.reach(len(grown(chain, 3).best) - 1)
    deep = [it["txid"] for it in chain.confirmed() if it["status"]["block_height"] <= 3]
    assert following.ids == deep


def test_another_chain_a_wrong_url_and_a_height_past_the_tip_are_refused():
    chain, other = grown(Chain(), 3), Chain()
    other.undo(1)
    with EsploraServer(chain) as server:
        for url, settings, cause in (
            (f"http://{server.address}", {}, "ends in /api"),
            (server.url, {"from_height": 9}, "--from-height 9 is past the tip .* block 3"),
        ):
            with (
                Following("esplora", url, **settings) as it,
                pytest.raises(InputError, match=cause),
            ):
                it.until(lambda: False)
        with Following("esplora", server.url) as following:
            following.reach(3)
        server.chain = grown(other, 6, payments=3)
        with following, pytest.raises(InputError, match="use another state folder"):
            following.until(lambda: False)


def paid_by_fourteen():
    """The coins are from before block 15, in which they are spent."""
    chain = Chain()
    chain.pay([chain.mine(f"payer{number}") for number in range(14)], ("shop", 14_000))
    chain.mine()
    return chain


def test_a_payer_that_a_page_leaves_out_is_looked_up():
    with (
        MempoolServer(paid_by_fourteen()) as server,
        Following("esplora", server.url, from_height=15) as following,
    ):
        following.reach(15)
        assert following.source.problem == ""
    assert {each[0] for each in transfers_of(following.graph)} == {f"payer{n}" for n in range(14)}


def test_a_payer_that_the_server_never_names_or_a_refused_record_is_a_problem(monkeypatch):
    with MempoolServer(paid_by_fourteen()) as server:
        server.knows_transactions = False
        with Following("esplora", server.url, from_height=15) as following:
            read = following.source
            wait_until(lambda: read.poll(0.01).unresolved, "the block")
            assert read.connected
            assert "(block 15: the server does not say who paid 1 input)" in read.problem
            assert read.problem in following.notes
            read.dead_letter([Reject("block 16", "its time is far ahead", "")])
            assert "(block 16: its time is far ahead)" in read.problem
            monkeypatch.setattr(source, "_GAP_SECONDS", 0.0)
            read.dead_letter([Reject("block 17", "long ago", "")])
            assert read.problem == ""


@pytest.mark.parametrize("status", [404, 403, 302])
def test_after_a_restart_a_proxys_refusal_is_waited_out(status):
    chain = grown(Chain(), 2)
    with EsploraServer(chain) as server:
        with Following("esplora", server.url) as following:
            following.reach(2)
        server.trouble = lambda *_: status
        with following:
            following.wait_for_problem("Esplora server at")
            server.trouble = lambda *_: None
            following.reach(len(grown(chain, 1).best) - 1)


def test_a_hash_that_is_cut_short_is_no_fork():
    chain, cuts = grown(Chain(), 3), ["cut unseen"]
    with EsploraServer(chain) as server, Following("esplora", server.url) as following:
        following.reach(3)
        server.trouble = lambda _, path: cuts.pop() if cuts and path.endswith("height/3") else None
        following.reach(len(grown(chain, 1).best) - 1)
    assert not cuts and following.graph.counters.retracted == 0


def test_an_idle_daemon_stays_within_a_public_servers_quota():
    with EsploraServer(Chain()) as server:
        with Following("esplora", server.url, mempool=True) as following:
            following.until(lambda: server.requests.count("/api/mempool/txids") > 4)
        first, second = [n for n, path in enumerate(server.requests) if "/tip/" in path][2:4]
    assert (second - first) * 3600 / EsploraSettings().poll_seconds < 700
