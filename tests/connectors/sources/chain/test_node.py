"""The node source, on real Bitcoin Core blocks served on loopback and on a real litecoind."""

import json
from pathlib import Path

import pytest

import streamd
from connectors.errors import InputError
from connectors.sources.chain import follower
from connectors.sources.chain.rpc import default_cookie
from streamd.config_loader import load_config
from tests.support.chain_servers import Chain, CoreServer, EsploraServer
from tests.support.environment import data_file, free_port
from tests.support.following import Following, transfers_of
from tests.support.regtest import Regtest


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(follower, "_LONGEST_RETRY_SECONDS", 0.01)


def rewards(count):
    """Blocks from height 10 on, that hold only their reward."""
    reward = {"value": 50.0, "scriptPubKey": {"address": "miner"}}
    return {
        height: json.dumps(
            {
                "hash": f"b{height}",
                "previousblockhash": f"b{height - 1}",
                "height": height,
                "time": 1_700_000_000 + height,
                "tx": [{"txid": f"t{height}", "vin": [{"coinbase": "00"}], "vout": [reward]}],
            }
        ).encode()
        for height in range(10, 10 + count)
    }


def logged_in(server, login="alice:s3cret", from_height=10):
    return Following("node", f"http://{login}@{server.address}", from_height=from_height)


@pytest.mark.parametrize(("height", "transactions"), [(215049, 512), (361582, 277)])
def test_verbosity_3_needs_no_look_up_and_gives_what_the_file_does(height, transactions):
    path = data_file(f"bitcoin/core/block_{height}_v3.json")
    with (
        CoreServer({height: path.read_bytes()}) as server,
        logged_in(server, from_height=height) as following,
    ):
        following.reach(height)
    assert len(following.ids) == transactions
    assert transfers_of(following.graph) == transfers_of(streamd.read_graph(path))
    assert {call[0] for call in server.calls} == {"getblockchaininfo", "getblockhash", "getblock"}
    assert b"s3cret" not in following.position


@pytest.mark.parametrize("takes_batches", [True, False])
def test_small_blocks_are_asked_for_together_where_the_node_allows(takes_batches):
    with CoreServer(rewards(100)) as server:
        server.takes_batches = takes_batches
        server.trouble = lambda number, _: "drop" if number == 6 else None
        with logged_in(server) as following:
            following.until(lambda: len(following.ids) == 100)
    assert following.ids == [f"t{height}" for height in range(10, 110)]
    asked_for_blocks = len(server.requests) - server.calls.count(("getblockchaininfo",))
    assert (asked_for_blocks < 40) == takes_batches


def test_a_node_that_warms_up_and_then_syncs_is_waited_for():
    with CoreServer(rewards(3)) as server:
        server.error, server.info = (-28, "Loading block index"), {"initialblockdownload": True}
        with logged_in(server) as following:
            following.wait_for_problem("is warming up: Loading block index")
            server.info["headers"], server.error = 5000, None
            following.wait_for_problem("is still syncing, at block 12 of 5,000")
            assert following.ids == []
            server.info = {}
            following.reach(12)


def test_a_login_that_stops_working_is_waited_out():
    with CoreServer(rewards(3)) as server, logged_in(server) as following:
        following.reach(12)
        server.login = "alice:changed"
        following.wait_for_problem("refused the login")
        server.login = "alice:s3cret"
        following.reach(12)


def test_a_node_that_is_not_there_is_named_at_once_and_waited_for():
    address = f"127.0.0.1:{free_port()}"
    with Following("node", f"http://alice:s3cret@{address}/key") as following:
        following.wait_for_problem(f"Cannot reach {address}")
    (note,) = following.notes
    assert "is the URL right?" in note and "s3cret" not in note and "key" not in note


def test_what_no_waiting_mends_is_an_error_that_says_what_to_change(tmp_path):
    with CoreServer(rewards(5)) as server, EsploraServer(Chain()) as web:
        server.info = {"pruneheight": 13}
        for following, cause in (
            (logged_in(server, "alice:s3cre"), "refused the login; check the user and password"),
            (logged_in(server), "has pruned block 10; start with --from-height 13"),
            (logged_in(web), "does not answer like a node's RPC port"),
            (
                Following("node", server.url, cookie_file=str(tmp_path / "none")),
                "cookie file .*none cannot be read",
            ),
        ):
            with following, pytest.raises(InputError, match=cause) as error:
                following.until(lambda: False)
            assert "s3cre" not in str(error.value)


@pytest.mark.parametrize(
    "url", ["me:s3cret@host:8332", "http://me:12/s3cret@host", "http://me:s3cret#@host", "http://"]
)
def test_a_bad_url_is_refused_without_being_repeated(url):
    with pytest.raises(InputError, match="url") as error:
        load_config(overrides={"node.url": url})
    assert "s3cret" not in str(error.value)


def test_a_config_never_shows_a_login():
    urls = dict.fromkeys(("node.url", "esplora.url"), "http://me:s3cret@host/s3cret")
    config = load_config(overrides=urls)
    assert "s3cret" not in repr(config) + config.node.description + config.esplora.description


def test_the_usual_cookie_is_offered_only_to_this_machine():
    assert default_cookie("http://127.0.0.1:8332") == Path("~/.bitcoin/.cookie")
    assert default_cookie("http://node.example:8332") is None
    assert default_cookie("http://me:s3cret@localhost:8332") is None


def on(node, **settings):
    return Following("node", node.url, cookie_file=str(node.cookie), **settings)


def test_verbosity_2_looks_up_coins_older_than_the_first_block_read(tmp_path):
    with Regtest(tmp_path / "node") as node:
        first, second = node.address(), node.address()
        funding = node.pay(first, 2)
        node.mine()
        payment = node.spend(funding, first, second, 1.999)
        node.mine()
        with on(node, from_height=node.height) as following:
            following.reach(node.height)
            ((*paid, _, id),) = transfers_of(following.graph)
            assert (*paid, id) == (first, second, 1.999, payment)
            lowest = node.undo(1)  # and nothing takes its place
            following.reach(node.height)
            assert transfers_of(following.graph) == []
            node.call("reconsiderblock", lowest)
            following.reach(node.height)
            assert len(transfers_of(following.graph)) == 1


def test_without_an_index_the_mempool_is_read_and_old_coins_say_what_to_change(tmp_path):
    with Regtest(tmp_path / "node", txindex=False) as node:
        first, second, third = (node.address() for _ in range(3))
        funding = node.pay(first, 2)
        with on(node, from_height=node.height + 1, mempool=True) as following:
            replaced = node.spend(funding, first, second, 1.999)
            following.until(lambda: replaced in following.ids)
            higher_fee = node.spend(funding, first, third, 1.99)
            following.until(lambda: higher_fee in following.ids)
        paid = [each[:3] for each in transfers_of(following.graph) if each[0] == first]
        assert paid == [(first, third, 1.99)]
        node.mine()
        with following, pytest.raises(InputError, match=r"block 111 spends.*txindex=1"):
            following.until(lambda: False)


def test_a_synced_node_with_an_old_tip_is_read_and_a_new_one_is_waited_for():
    with CoreServer(rewards(3)) as server:
        server.info = {"initialblockdownload": True, "blocks": 0, "headers": 0}
        with logged_in(server) as following:
            following.wait_for_problem("is still syncing")
            server.info = {"initialblockdownload": True}
            following.reach(12)
    assert following.ids == ["t10", "t11", "t12"]


def test_the_advice_about_a_pruned_block_works_in_the_same_state_folder():
    with CoreServer(rewards(5)) as server:
        server.info = {"pruneheight": 13}
        with logged_in(server) as first, pytest.raises(InputError, match="--from-height 13"):
            first.until(lambda: False)
        second = logged_in(server, from_height=13)
        second.position = first.position
        with second:
            second.reach(14)
    assert second.ids == ["t13", "t14"]


def test_a_first_answer_that_is_cut_short_is_asked_for_again():
    with CoreServer(rewards(3)) as server:
        server.trouble = lambda number, _: "cut unseen" if number == 1 else None
        with logged_in(server) as following:
            following.reach(12)
