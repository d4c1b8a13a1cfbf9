"""A chain into a topic of three partitions, with the producer cut off at every kind of moment."""

import json
import random
from contextlib import closing

import pytest

from connectors.brokers.interface import BrokerError
from connectors.brokers.topics import Destination
from connectors.errors import InputError
from connectors.sources.chain import topic as chain_topic
from connectors.sources.table import choose_source
from streamd.config_loader import load_config
from tests.connectors.sources.chain.test_esplora import grown, replayed
from tests.support.broker import CLIENTS, any_broker, new_topic, wait_until
from tests.support.chain_servers import Chain, EsploraServer
from tests.support.following import Following, transfers_of


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with any_broker(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


def produce(broker, name, server, until, client="auto"):
    """Returns the notes, once one of them holds `until`."""
    settings = {"esplora.url": server.url, "kafka.brokers": broker.address, "kafka.client": client}
    config, notes = load_config(overrides=settings), []
    to = Destination(config.kafka, name, 3, notes.append)
    source = choose_source(config.source_tables(), to_copy=True)
    with closing(source.copy(config.input, to, notes.append)) as copying:
        wait_until(lambda: next(copying) is None or until in "\n".join(notes), until)
    return notes


def sent(broker, name):
    """The headers in their order, and the transactions."""
    records = [json.loads(message.value()) for message in broker.read(name)]
    headers = sorted((it for it in records if "txid" not in it), key=lambda it: it["sequence"])
    return headers, [it for it in records if "txid" in it]


def losing(monkeypatch, sends, lost, error):
    """In send number `sends`, the messages that `lost` picks never arrive."""
    real = chain_topic.open_producer

    class Producer:
        count = 0

        def __init__(self, *arguments):
            self._real = real(*arguments)
            self.close = self._real.close

        def send(self, name, messages):
            Producer.count += 1
            cut = Producer.count == sends
            self._real.send(name, [it for it in messages if not (cut and lost(it))])
            if cut:
                raise error

    monkeypatch.setattr(chain_topic, "open_producer", Producer)


@pytest.mark.parametrize(("partition", "client"), list(enumerate([*CLIENTS, "auto"])))
def test_a_block_cut_short_is_completed_with_no_gap_and_no_repeat(
    broker, monkeypatch, client, partition
):
    chain, name = grown(Chain(), 4, payments=7), new_topic()
    losing(monkeypatch, 3, lambda message: message.partition == partition, KeyboardInterrupt)
    with EsploraServer(chain) as server:
        with pytest.raises(KeyboardInterrupt):
            produce(broker, name, server, "sent block 4", client)
        produce(broker, name, server, "sent block 4", client)
    headers, transactions = sent(broker, name)
    assert [header["hash"] for header in headers] == [block["id"] for block in chain.best]
    assert sorted(it["txid"] for it in transactions) == sorted(chain.transactions)
    parents = {block["id"]: block["previousblockhash"] for block in chain.best}
    for status in (each["status"] for each in transactions):
        assert status.get("previous_block_hash") == parents[status["block_hash"]]


def test_brokers_that_fail_midway_are_waited_for(broker, monkeypatch):
    chain, name = grown(Chain(), 3, payments=4), new_topic()
    monkeypatch.setattr(chain_topic, "_LONGEST_RETRY_SECONDS", 0)
    losing(monkeypatch, 2, lambda message: message.partition, BrokerError("no leader"))
    with EsploraServer(chain) as server:
        notes = produce(broker, name, server, "sent block 3")
    assert f"cannot write to {name}: no leader; waiting for the brokers" in notes
    assert sorted(it["txid"] for it in sent(broker, name)[1]) == sorted(chain.transactions)


def test_a_fork_while_it_was_down_is_announced_before_the_new_branch(broker):
    chain, name = grown(Chain(), 3), new_topic()
    with EsploraServer(chain) as server:
        produce(broker, name, server, "sent block 3")
        chain.undo(2)
        produce(broker, name, server, f"sent block {len(grown(chain, 3).best) - 1}")
    announced = [(it["height"], "confirmations" in it) for it in sent(broker, name)[0]]
    assert announced[4:] == [(3, True), (2, True), (2, False), (3, False), (4, False)]


@pytest.mark.parametrize("seed", range(2))
def test_a_reader_of_the_whole_topic_ends_with_the_final_chain(broker, tmp_path, seed):
    """The chain forks, and returns to branches that it had left."""
    draw, chain, name = random.Random(seed), grown(Chain(), 5, payments=3), new_topic()
    with EsploraServer(chain) as server:
        before = chain.best
        for _ in range(4):
            produce(broker, name, server, f"sent block {len(chain.best) - 1} ")
            now, depth = chain.best, draw.randrange(1, 4)
            if before is not now and draw.random() < 0.5:
                chain.best, chain.mempool = before, []
                grown(chain, max(len(now) - len(before), 1), payments=2)
            else:
                chain.undo(depth)
                grown(chain, depth + draw.randrange(2), payments=2)
            before = now
        produce(broker, name, server, f"sent block {len(chain.best) - 1} ")
    reader = Following("kafka", brokers=broker.address, topics=name, idle_seconds=0.05)
    with reader:
        reader.until(lambda: reader.ids and not reader.source.lag())
    assert transfers_of(reader.graph) == replayed(chain, tmp_path)


def test_it_does_not_guess_where_to_go_on_in_a_topic_that_it_did_not_fill(broker):
    name = broker.create(new_topic())
    broker.send(name, [b'{"source": "a", "target": "b"}'])
    with EsploraServer(Chain()) as server, pytest.raises(InputError, match="--from-height"):
        produce(broker, name, server, "never")
