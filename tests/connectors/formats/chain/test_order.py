"""The chain orders the chain: from a file, from messages, and through Kafka."""

import json
import zlib
from contextlib import closing
from itertools import permutations

import msgspec
import pytest

from connectors import packing
from connectors.events import EventBatch, Kind
from connectors.formats.chain import order
from connectors.formats.messages import MessageDecoder, encoded
from connectors.formats.settings import InputSettings
from connectors.sources.files import sorting
from connectors.sources.files.source import FileSource, messages_of
from streamd.graph.window import Graph
from tests.support.broker import any_broker, new_topic, wait_until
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
    lines,
    old,
    pay,
)
from tests.support.environment import data_file
from tests.support.inputs import json_lines, read_paths, rows_of
from tests.support.topics import Following


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with any_broker(tmp_path_factory.mktemp("broker")) as cluster:
        yield cluster


@pytest.fixture(params=["file", "messages", "kafka", "produce"])
def window(request, tmp_path, cluster):
    """The graph that some records end in."""

    def through_kafka(messages, settings, graph):
        topic = cluster.create(new_topic(), 3)
        for partition in range(3):
            cluster.send(topic, messages[partition::3], partition)
        with Following(cluster, topic, reading=settings, idle_seconds=0.05) as following:
            source = following.source
            wait_until(lambda: source.connected, "a connection")
            wait_until(lambda: graph.apply(source.poll(0.02)) or not source.lag(), "the end")

    def window(records, **given):
        graph, path, settings = Graph(), tmp_path / "log", InputSettings(**given)
        path.write_text(json_lines(records))
        if request.param == "file":
            graph.apply(read_paths(path, **given).batch)
        elif request.param == "messages":
            feed = Feed(**given)
            for record in records:
                graph.apply(feed(record))
        elif request.param == "kafka":
            through_kafka([json.dumps(record).encode() for record in records], settings, graph)
        else:
            messages = [message for message, _ in messages_of([path], InputSettings(), print)]
            through_kafka(messages, settings, graph)
        return graph

    return window


def hops(*names):
    """One coin that goes from each address to the next."""
    txs = [pay(names[0] + names[1], [old(names[0])], (names[1], BTC))]
    for payee in names[2:]:
        txs.append(pay(txs[-1][0].address + payee, [txs[-1][0]], (payee, BTC)))
    return txs


def spenders(graph):
    return {id: tx.outputs[0].spender for id, tx in described(graph).items()}


def payers(graph):
    return "".join(sorted(source for source, _ in edges(graph)))


def test_lines_out_of_spend_order_are_linked(window):
    ab, bc, cd = hops(*"abcd")
    assert spenders(window(lines(block(1, cd, ab, bc)))) == {"ab": "bc", "bc": "cd", "cd": None}


def test_a_replacement_by_fee_leaves_the_confirmed_one(window):
    slow, fast = (pay(payee, [old("a")], (payee, BTC)) for payee in "bc")
    records = [*lines(block(1, *hops(*"xy"))), esplora(slow), esplora(fast), *lines(block(2, fast))]
    assert edges(window(records)) == {("a", "c"): 1, ("x", "y"): 1}


@pytest.mark.parametrize("sent_again", [True, False])
def test_the_chain_returns_to_a_block_that_it_had_left(window, sent_again):
    both = hops(*"cd")[0]
    first, second = block(2, both, *hops(*"ax")), block(2, both, *hops(*"bx"), name="other")
    blocks = [block(1, *hops(*"yz")), first, second, *[first] * sent_again, block(3)]
    assert payers(window([*map(core, blocks)])) == "acy"


def test_a_confirmed_transaction_without_a_height_outlasts_confirmations(window):
    ab, bc, cd = hops(*"abcd")
    as_core = core(block(1, ab))["tx"][0] | {"blockhash": "1", "blocktime": START}
    as_esplora = esplora(bc) | {"status": {"confirmed": True}}
    assert payers(window([as_core, as_esplora, esplora(cd)], confirmations=3)) == "ab"


def test_forty_blocks_without_prevouts_and_with_a_fork_give_all_their_transfers(window):
    txs = hops(*(f"n{number}." for number in range(41)))
    blocks = [block(height, tx) for height, tx in enumerate(txs, 1)]
    loser = block(20, pay("lost", [txs[18][0]], ("loser", BTC)), name="lost")
    records = [core(each, prevouts=False) for each in [*blocks[:19], loser, *blocks[19:]]]
    assert edges(window(records)) == {(f"n{n}.", f"n{n + 1}."): 1 for n in range(40)}


@pytest.mark.parametrize("run_bytes", [1, 1 << 20])
def test_a_file_goes_by_height_and_spending_whatever_its_stamps(read, monkeypatch, run_bytes):
    monkeypatch.setattr(sorting, "RUN_BYTES", run_bytes)
    ab, bc, cd, de = hops(*"abcde")
    records = lines(block(1, ab, time=START), block(2, bc, cd, time=START - 120), block(3, de))
    for shuffled in permutations(records):
        result = read(json_lines(shuffled))
        assert result.batch.id.to_pylist() == ["ab", "bc", "cd", "de"]
        assert result.times[:3] == [START, START - 120, START - 120]


@pytest.mark.parametrize("seed", range(5))
def test_a_shuffled_block_comes_in_spend_order_and_one_in_order_as_it_is(seed):
    miner, unspent = Miner(seed), []
    txs = [miner.transaction(unspent) for _ in range(200)]
    assert Feed()(core(block(1, *txs))).id.to_pylist() == [tx.id for tx in txs]
    ids = Feed()(*lines(block(1, *miner.random.sample(txs, 200)))).id.to_pylist()
    place = {id: at for at, id in enumerate(ids)}
    assert len(place) == 200
    assert all(place.get(coin.txid, -1) < place[tx.id] for tx in txs for coin in tx.inputs)


def test_transactions_that_spend_each_other_are_all_passed_on():
    first, second = (pay(a, [old("x", txid=b)], ("x", BTC)) for a, b in ("ab", "ba"))
    graph, _ = applied(lines(block(1, first, second, pay("c", [old("x", txid="c")], ("x", BTC)))))
    assert spenders(graph) == {"a": "b", "b": "a", "c": None}


def test_other_records_go_between_the_blocks_by_their_times(read):
    events = [
        {"source": "x", "target": "y", "id": f"at {n}", "time": START + n} for n in (1500, 9, 900)
    ]
    ab, bc = hops(*"abc")
    ids = read(json_lines([*lines(block(2, bc), block(1, ab)), *events])).batch.id.to_pylist()
    assert ids == ["at 9", "ab", "at 900", "bc", "at 1500"]


def test_a_file_leaves_out_what_a_block_replaced_and_what_descends_from_it(read):
    slow, fast = (pay(payee, [old("a")], (payee, BTC)) for payee in "bc")
    child = pay("child", [slow[0]], ("x", BTC))
    result = read(json_lines([esplora(slow), esplora(child), *lines(block(2, fast))]))
    assert result.batch.id.to_pylist() == ["c"] and "2 unconfirmed transactions" in result.notes


def applied(*steps, **settings):
    feed, graph = Feed(**settings), Graph()
    for records in steps:
        graph.apply(feed(*records))
    return graph, feed.notes


def test_a_stale_block_that_comes_late_does_not_replace_a_parent():
    blocks = block(1, *hops(*"ax")), block(2, *hops(*"bx")), block(1, *hops(*"cx"), name="late")
    assert payers(applied(*([core(each)] for each in blocks))[0]) == "ab"


def test_a_source_can_leave_blocks_for_a_shorter_branch():
    kept, left = block(1, *hops(*"ax")), [block(2, *hops(*"bx")), block(3, *hops(*"cx"))]
    stale = [core(each, confirmations=-1, tx=[]) for each in reversed(left)]
    graph, _ = applied(map(core, [kept, *left]), stale, [core(block(2, *hops(*"dx"), name="new"))])
    assert payers(graph) == "ad"


def test_without_parent_hashes_a_block_returns_by_being_sent_again_and_not_by_a_straggler():
    first, second = block(1, *hops(*"ax"), *hops(*"bx")), block(1, *hops(*"cx"), name="other")
    steps = [lines(first)[:1], lines(second), lines(first)[1:]]
    assert payers(applied(*steps)[0]) == "c"
    assert payers(applied(*steps, lines(first))[0]) == "ab"


def test_a_spender_that_stays_is_linked_to_its_parent_in_the_new_block():
    ab, bc = hops(*"abc")
    graph, _ = applied(lines(block(1, ab)), lines(block(2, bc)), lines(block(1, ab, name="new")))
    assert spenders(graph) == {"ab": "bc", "bc": None}


def test_a_block_comes_again_when_the_parent_of_its_bare_input_is_late():
    ab, bc, cd = hops(*"abcd")
    steps = (lines(block(height, tx), prevouts=False) for height, tx in ((2, cd), (1, bc), (1, ab)))
    graph, _ = applied(*steps)
    assert payers(graph) == "abc" and spenders(graph) == {"ab": "bc", "bc": "cd", "cd": None}


def test_a_return_past_the_blocks_that_are_kept_is_reported(monkeypatch):
    monkeypatch.setattr(order, "_KEPT_BLOCKS", 1)
    blocks = block(1, *hops(*"ax")), block(1, *hops(*"bx"), name="b"), block(7), block(8), block(2)
    graph, notes = applied(*([core(each)] for each in blocks))
    assert payers(graph) == "" and "returned to block 1" in notes[-1]


def test_headers_survive_as_messages():
    records = [core(block(1, *hops(*"ab"))), core(block(2)), core(block(2), confirmations=-1)]
    decoder = Feed().decoder
    batch, _ = decoder.decode([json.dumps(record).encode() for record in records], str)
    assert batch.kind.tolist() == [Kind.TRANSACTION, Kind.BLOCK, Kind.STALE_BLOCK]
    assert packing.pack(decoder.decode([*encoded(batch)], str)[0]) == packing.pack(batch)


def test_the_first_version_of_a_decoders_state_goes_on():
    held = EventBatch.of_edges("a", "b", id=["held"], kind=Kind.TRANSACTION)
    held.height[:], held.block[:] = 1, 11
    first_fields = msgspec.msgpack.decode(packing.pack(held))[:4]
    outputs = [True, [["older", msgspec.msgpack.encode((["c"], [BTC]))]]]
    saved = [1, outputs, [1, [], [[1, 11, msgspec.msgpack.encode(first_fields)]]]]
    feed, graph = Feed(), Graph()
    feed.decoder = MessageDecoder(
        InputSettings(confirmations=1), print, msgspec.msgpack.encode(saved)
    )
    spend = pay("spend", [old("c", txid="older")], ("d", BTC))
    record = esplora(spend, block(2))
    record["vin"][0]["prevout"] = None
    graph.apply(feed(record, core(block(3))))
    assert edges(graph) == {("a", "b"): 1, ("c", "d"): 1}


def test_blockchain_infos_own_numbers_link_an_address_history():
    path = data_file("bitcoin/blockchain_info/wannacry_rawaddr_1.json")
    history, graph = json.loads(path.read_text()), Graph()
    graph.apply(read_paths(path).batch)
    found = described(graph)
    spent = {
        (tx["hash"], output["n"]): output["spent"]
        for tx in history["txs"]
        for output in tx["out"]
        if output.get("addr") == history["address"]
    }
    assert {(id, n): bool(found[id].outputs[n].spender) for id, n in spent} == spent
    assert sum(spent.values()) > 100


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_first_version_of_a_position_in_a_file_goes_on(tmp_path, count):
    """That version counted the lines as they stand, with their inputs resolved."""
    ab, bc, cd, de = hops(*"abcde")
    written, path = [bc, ab, de, cd], tmp_path / "log"
    path.write_text(json_lines(lines(block(1, *written), prevouts=False)))
    last = written[count - 1]
    texts = "\0".join([last.id, last.inputs[0].address, last[0].address, (1.0).hex()])
    checksum = zlib.crc32(texts.encode(), zlib.crc32(float(START + 600).hex().encode()))
    position = json.dumps({"version": 1, "records": count, "last_record": checksum}).encode()
    ids = []
    for _ in range(2):
        settings = InputSettings(batch_records=1)
        with closing(FileSource([path], settings, position=position, notify=print)) as source:
            while (batch := source.poll(5.0)) is not None and not len(batch):
                pass
            ids += [source for source, _, _ in rows_of(batch or EventBatch.empty())]
            position = source.position()
    assert ids == sorted(tx.inputs[0].address for tx in written[count:])[:2]
