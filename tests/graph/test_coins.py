"""The window's coins and wallets against plain Python over the same transactions."""

import math
from dataclasses import replace
from hashlib import sha256

import networkx as nx
import numpy as np
import pytest

from connectors.events import EventBatch, Kind
from connectors.formats.bitcoin.scripts import name_of_script
from connectors.sources.synthetic.source import SyntheticSource
from streamd.compute.serialization import materialize
from streamd.graph.blocks import Block
from streamd.graph.coins import POOLED, memory
from streamd.graph.saving import saving
from streamd.graph.transactions import describe_transaction, transactions_with_prefix
from streamd.graph.wallets import all_wallets, wallet_labels, wallet_of
from streamd.graph.window import Graph
from tests.support import chains
from tests.support.chains import (
    BTC,
    START,
    Feed,
    Miner,
    block,
    core,
    described,
    edges,
    esplora,
    old,
    pay,
)
from tests.support.environment import data_file
from tests.support.inputs import read_paths


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(memory, "_PIECE_PAYMENTS", 7)


def restored(graph):
    return Graph.restore(materialize(saving(graph.freeze())), graph.window_seconds, graph.max_rows)


def graph_of(*records, **limits):
    graph = Graph(**limits)
    graph.apply(Feed()(*records))
    return graph


def assert_holds(graph, txs):
    found, ids = described(graph), {tx.id for tx in txs}
    spenders = {(coin.txid, coin.vout): tx.id for tx in txs for coin in tx.inputs}
    assert found.keys() == ids
    for tx in txs:
        assert [(i.address, i.amount, i.spends, i.index) for i in found[tx.id].inputs] == [
            (c.address, c.satoshi / BTC, *((c.txid, c.vout) if c.txid in ids else (None, None)))
            for c in tx.inputs
        ]
        assert [(o.index, o.address, o.amount, o.spender) for o in found[tx.id].outputs] == [
            (c.vout, c.address, c.satoshi / BTC, spenders.get((c.txid, c.vout))) for c in tx.outputs
        ]
        fee = sum(c.satoshi for c in tx.inputs) - sum(c.satoshi for c in tx.outputs)
        assert found[tx.id].fee == (fee / BTC if tx.inputs else None)


def wallets(graph):
    nodes, roots = all_wallets(graph)
    return {frozenset(graph.names(nodes[roots == root])) for root in set(roots)}


def assert_wallets_are_those_of(graph, txs):
    together = nx.Graph()
    for tx in txs:
        together.add_nodes_from(coin.address for coin in tx.inputs + tx.outputs if coin.address)
        nx.add_star(together, [coin.address for coin in tx.inputs])
    expected = {*map(frozenset, nx.connected_components(together))}
    assert wallets(graph) == expected
    names = sorted(together)
    labels = wallet_labels(graph, graph.find_all(names))
    assert {frozenset(np.array(names)[labels == label]) for label in labels} == expected
    payers = {tx.id: [coin.address for coin in tx.inputs] for tx in txs}
    for members in expected:
        wallet, shown = wallet_of(graph, graph.find(min(members))), nx.empty_graph(members)
        for link in graph.ids(wallet.links):
            nx.add_star(shown, payers[link])
        assert set(graph.names(wallet.nodes)) == members == set(shown) and nx.is_connected(shown)


@pytest.mark.parametrize("seed", range(4))
def test_coins_and_wallets_follow_expiry_reorganisations_and_restarts(seed):
    miner, feed, graph = Miner(seed, addresses=60), Feed(), Graph(12_000)
    chain, unspent, before, clock = [], [], [], -math.inf
    for _ in range(120):
        left = ()
        if chain and miner.random.random() < 0.2:
            left, unspent = chain.pop().txs, list(before)
        before = list(unspent)
        chain.append(miner.block(chain[-1] if chain else None, unspent, left))
        frozen, held = graph.freeze(), described(graph)
        graph.apply(feed(core(chain[-1])))
        clock = max(clock, chain[-1].time) if chain[-1].txs else clock
        if miner.random.random() < 0.1:
            assert described(Graph.restore(materialize(saving(frozen)))) == held
            graph = restored(graph)
        txs = [tx for each in chain if each.time > clock - 12_000 for tx in each.txs]
        assert_holds(graph, txs)
        assert_wallets_are_those_of(graph, txs)


def test_the_wallets_of_real_blocks_are_the_published_ones():
    graph = Graph()
    graph.apply(read_paths(data_file("bitcoin/esplora/mainnet_8131.jsonl.gz")).batch)
    sizes = np.bincount(all_wallets(graph)[1])
    assert (sizes[sizes > 1].sum(), (sizes > 1).sum(), sizes.max()) == (18_713, 943, 919)
    capped = wallet_of(graph, sizes.argmax(), limit=100)
    assert capped.truncated and len(capped.nodes) == 100
    assert not wallet_of(graph, sizes.argmax(), limit=919).truncated


def test_a_coinjoin_makes_no_wallet():
    mix = pay(
        "mix", [old(f"in{n}", 1_000_500) for n in range(5)], *((f"out{n}", 10**6) for n in range(5))
    )
    graph = graph_of(esplora(mix, block(1)))
    assert described(graph)["mix"].coinjoin
    assert {*map(len, wallets(graph))} == {1} and len(
        wallet_of(graph, graph.find("in0")).nodes
    ) == 1


@pytest.mark.parametrize(
    "script",
    [
        "51024e73",
        "51",
        f"0020{sha256(b'Q').hexdigest()}",
        "a914da1745e9b549bd0bfa1a569971c77eba30cd5a4b87",
    ],
    ids=["anchor", "OP_TRUE", "in P2WSH", "in P2SH"],
)
def test_what_anyone_can_spend_joins_no_strangers(script):
    anyone = name_of_script(script)
    first = pay("first", [old(anyone, 240, "old1"), old("bob"), old("bob2")], ("x", BTC))
    second = pay("second", [old("dan"), old(anyone, 240, "old2")], ("y", BTC))
    graph = graph_of(*(esplora(tx, block(1)) for tx in (first, second)))
    assert {each for each in wallets(graph) if len(each) > 1} == {frozenset({"bob", "bob2"})}
    names = [anyone, "bob", "bob2", "dan"]
    assert wallet_labels(graph, graph.find_all(names)).tolist() == [0, 1, 1, 3]
    assert [len(wallet_of(graph, graph.find(name)).nodes) for name in names] == [1, 2, 2, 1]


def test_a_relayed_transaction_keeps_its_coins():
    wide = pay(
        "wide",
        [old(f"a{n}", BTC + n) for n in range(11)],
        *((f"a{n}", 7 * n) for n in range(8, 20)),
    )
    assert_holds(restored(graph_of(esplora(wide, block(1)))), [wide])


def test_an_address_without_an_edge_is_held_with_its_transaction_and_leaves_with_it():
    mined, burnt = pay("mined", [], ("miner", BTC)), pay("burnt", [old("a"), old("b")], (None, 5))
    graph = graph_of(core(block(1, mined, burnt)), window_seconds=3600)
    assert (graph.nodes, len(graph.all_transfers()), graph.snapshot().node_attributes) == (0, 0, {})
    assert wallets(graph) == {frozenset("ab"), frozenset(["miner"])}
    graph.apply(Feed()(core(block(9, pay("later", [old("x")], ("y", BTC))))))
    assert graph.find_all(["miner", "a"]).tolist() == [-1, -1] and graph.live_rows == 1


def test_a_coinbase_id_that_stands_in_two_blocks_counts_twice():
    mined = pay("twice", [], ("miner", BTC))
    graph = graph_of(*chains.lines(block(1, mined), block(5, mined), block(5, mined)))
    assert graph.counters[:2] == (2, 1)


def test_a_parent_that_comes_after_its_spender_is_linked():
    parent = pay("parent", [old("a")], ("b", BTC // 2), ("c", BTC // 2))
    child, graph, feed = pay("child", [parent[1]], ("d", BTC // 2)), Graph(), Feed()
    for tx in (child, parent):
        graph = restored(graph)
        graph.apply(feed(esplora(tx, block(1))))
    assert_holds(graph, [parent, child])


def test_an_input_without_an_outpoint_or_with_a_false_amount_is_left_to_pooling():
    parent = pay("parent", [old("a")], ("b", BTC))
    false = pay("false", [parent[0]._replace(satoshi=2 * BTC)], ("c", BTC))
    bare = pay("bare", [old("b")._replace(txid=None)], ("d", BTC))
    graph = graph_of(*chains.lines(block(1, parent, false, bare)))
    forms = graph.coins.form[[graph.transaction_with_id(id) for id in ("parent", "false", "bare")]]
    assert (forms & POOLED).tolist() == [0, POOLED, POOLED]
    assert described(graph)["parent"].outputs[0].spender is None


def test_a_transaction_that_loses_a_row_loses_its_coins():
    graph = graph_of(esplora(pay("t", [old("a")], ("b", 5), ("c", 6)), block(1)))
    graph.apply(EventBatch.of_edges(["a"], ["c"], kind=Kind.DELETE))
    [found] = described(restored(graph)).values()
    assert found.outputs == () and [transfer.target for transfer in found.transfers] == ["b"]


def test_a_replacement_takes_back_the_descendants_and_says_why():
    first, second = (pay(id, [old("a")], (id.upper(), BTC)) for id in ("first", "second"))
    child = pay("child", [first[0]], ("x", BTC))
    graph = restored(graph_of(esplora(first), esplora(child), esplora(second)))
    assert [(each.id, each.reason, each.cause) for each in graph.taken_back] == [
        ("first", "replaced", "transaction second spent the same coin"),
        ("child", "replaced", "transaction first, from which the money came, was replaced"),
    ]
    assert [transfer.target for transfer in graph.taken_back[0].transfers] == ["FIRST"]
    graph.apply(Feed()(esplora(first), esplora(child)))
    assert edges(graph) == {("a", "SECOND"): 1}
    graph.apply(Feed()(esplora(first, block(1))))
    assert edges(graph) == {("a", "FIRST"): 1}


def test_a_block_that_is_left_is_taken_back_until_the_tick_closes():
    lost = pay("lost", [old("a")], ("b", BTC))
    graph, feed = Graph(), Feed()
    graph.apply(feed(core(block(1, lost)), esplora(pay("child", [lost[0]], ("c", BTC)))))
    graph.apply(feed(core(block(1, name="empty"))))
    assert [(each.id, each.cause) for each in graph.taken_back] == [
        ("lost", "block 1 was replaced"),
        ("child", "block 1 was replaced"),
    ]
    graph.close_tick()
    assert (graph.taken_back, graph.transfers, graph.counters.retracted) == ([], 0, 2)


def test_a_transaction_is_found_by_its_id_or_a_prefix_with_its_block():
    ids = ["ab" * 32, "ab" * 31 + "cd", "abc"]
    txs = [pay(id, [old(id)], ("x", 5)) for id in ids]
    graph = graph_of(esplora(txs[0]), *chains.lines(block(7, *txs[:2])), esplora(txs[2]))

    def found(prefix):
        return graph.ids(np.array(transactions_with_prefix(graph, prefix, 5), int))

    assert (found("ab"), found("aba"), found(ids[1]), found(ids[1] + "0")) == (
        ids[::-1],
        ids[1::-1],
        ids[1:2],
        [],
    )
    first, last = (describe_transaction(graph, graph.transaction_with_id(id)) for id in ids[::2])
    assert (first.block, last.block, last.confirmed) == (Block(7, "7", START + 4200), None, False)
    assert graph.transaction_with_id("ab") == -1


def test_lowering_the_cap_evicts_at_once_and_keeps_the_links_of_the_rest():
    txs = [pay("t0", [old("a0")], ("a1", BTC))]
    for n in range(1, 50):
        txs.append(pay(f"t{n}", [txs[-1][0]], (f"a{n + 1}", BTC)))
    graph = graph_of(core(block(1, *txs)))
    graph.limit_rows(10)
    assert graph.counters.evicted == 40 and len(graph.log.state) < 20
    assert_holds(graph, txs[40:])


def test_rewinding_the_clock_forgets_what_came_later_and_what_had_expired():
    graph = Graph(100)
    early = EventBatch.of_edges("a", "b", time=0, id=["early"])
    graph.apply(EventBatch.concat([early, EventBatch.of_edges("c", "d", time=9000, id=["false"])]))
    graph.rewind_clock(0)
    graph.apply(early)
    assert (edges(graph), graph.clock) == ({("a", "b"): 1}, 0)


def test_input_without_coins_takes_no_room_for_them():
    graph = Graph()
    graph.apply(replace(next(iter(SyntheticSource(transactions=500))), coins=None))
    assert not graph.has_coins and not any(
        len(column) for column in (graph.coins.words, graph.coins.form)
    )
    assert not [name for name in saving(graph.freeze()) if name.startswith(("coins", "spends"))]


def test_the_synthetic_stream_spends_its_own_outputs_once_and_a_ring_passes_one_coin():
    source, graph = SyntheticSource(transactions=3000, hop_seconds=1), Graph()
    graph.apply(batch := EventBatch.concat([*source]))
    assert not (graph.coins.form & POOLED).any()
    outpoints = [*zip(batch.coins.inputs.txid.to_pylist(), batch.coins.inputs.vout, strict=True)]
    assert len(set(outpoints)) == len(outpoints)
    ring, found = source.truth[0], described(graph)
    [tx] = [
        tx
        for tx in found.values()
        if tx.time == ring.completed and tx.outputs[0].address in ring.members
    ]
    while tx.inputs[0].address != source.watched:
        tx = found[tx.inputs[0].spends]
    assert len(tx.inputs) == 3
