"""Random forks, backward stamps and replacements end in the window of the winning chain alone."""

import json
import math

import numpy as np
import pytest
from msgspec.structs import replace

from connectors.brokers.interface import Partition
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from connectors.sources.kafka.merge import Merge
from connectors.sources.kafka.position import HeldRecords
from streamd.compute.serialization import materialize
from streamd.graph.saving import saving
from streamd.graph.window import Graph
from tests.support.broker import any_broker, new_topic, wait_until
from tests.support.chains import Feed, Miner, core, described, esplora
from tests.support.inputs import json_lines
from tests.support.topics import Following


class History:
    """What a node would announce, in bursts, and the chain that wins in the end."""

    def __init__(self, seed):
        self.miner = miner = Miner(seed)
        self.random = draw = miner.random
        self._prevouts, self._sighted = draw.random() < 0.5, set()
        self._unspent = {None: []}
        chain, left, sent = [], [], []
        while len(chain) < 25:
            tip, turn = len(chain), draw.random()
            if turn < 0.2 and tip > 4:
                chain, left = chain[: -draw.randint(1, 3)], chain
            elif turn < 0.35 and left:
                chain, left = list(left), chain
                sent += [each for each in chain if each not in left and draw.random() < 0.5]
            while len(chain) <= tip:
                chain.append(self._mine(chain, left))
                sent.append(chain[-1])
        self.winner, self.bursts = chain, [self._records(each, each in chain) for each in sent]

    def _mine(self, chain, left):
        parent = chain[-1] if chain else None
        unspent = list(self._unspent[parent and parent.hash])
        spent = {coin for each in chain for tx in each.txs for coin in tx.inputs}
        candidates = {tx.id: tx for each in left for tx in each.txs if spent.isdisjoint(tx.inputs)}
        mined = self.miner.block(parent, unspent, candidates.values())
        self._unspent[mined.hash] = unspent
        return mined

    def _records(self, block, wins):
        """Some payments that the block settles come unconfirmed first; then it does, in pieces."""
        draw, records = self.random, []
        for tx in block.txs:
            if wins and tx.inputs and draw.random() < 0.3:
                rival = self.miner.spend(tx.inputs[:1])
                family = [rival, self.miner.spend(rival.outputs[:1])][: draw.randint(0, 2)]
                records += map(esplora, family + [tx] * draw.randint(0, 1))
                self._sighted.add(tx.id)
        draw.shuffle(records)
        txs, pieces = draw.sample(block.txs, len(block.txs)), draw.randint(1, 3)
        parts = [txs[at::pieces] for at in range(pieces) if txs[at::pieces]] or [()]
        return records + [core(block._replace(txs=part), self._prevouts) for part in parts]

    def assert_is_in(self, graph):
        expected = Graph()
        expected.apply(Feed()(*map(core, self.winner)))
        assert self._comparable(graph) == self._comparable(expected)
        assert (graph.nodes, graph.edges, graph.weight) == (
            expected.nodes,
            expected.edges,
            expected.weight,
        )

    def _comparable(self, graph):
        """A transaction that came unconfirmed has the time of its arrival."""
        return {
            id: replace(tx, time=0, transfers=[replace(each, time=0) for each in tx.transfers])
            if id in self._sighted
            else tx
            for id, tx in described(graph).items()
        }


def restored(graph):
    return Graph.restore(materialize(saving(graph.freeze())))


class Consumer:
    """The Kafka source's stages, over partitions in memory that are fetched at random."""

    def __init__(self, random, count):
        self.random, self.graph, self.merge = random, Graph(), Merge()
        self.decoder = MessageDecoder(InputSettings(), print)
        self.unread = {Partition("chain", number): [] for number in range(count)}
        self.offsets = dict.fromkeys(self.unread, 0)

    def catch_up(self):
        while behind := [partition for partition, values in self.unread.items() if values]:
            partition, count = self.random.choice(behind), self.random.randint(1, 6)
            values, self.unread[partition] = (
                self.unread[partition][:count],
                self.unread[partition][count:],
            )
            batch, origin = self.decoder.decode(values, str)
            self.merge.add(partition, batch, self.offsets[partition] + origin, 0)
            self.offsets[partition] += len(values)
            behind = [partition for partition, values in self.unread.items() if values]
            self.graph.apply(self.decoder.chain.push(self.merge.release(behind, (), -math.inf)))
            if self.random.random() < 0.1:
                self.restart()
        self.graph.apply(self.decoder.chain.flush())

    def restart(self):
        held, self.merge = [HeldRecords.of(*each) for each in self.merge.held()], Merge()
        for each in held:
            self.merge.add(each.partition, *each.unpack(), 0)
        self.decoder = MessageDecoder(InputSettings(), print, self.decoder.saved())
        self.graph = restored(self.graph)


@pytest.mark.parametrize("seed", range(40))
def test_dealt_over_partitions_with_restarts(seed):
    history = History(seed)
    draw = history.random
    consumer, pauses = Consumer(draw, 1 + seed % 4), draw.choice([0, 0.2, 1])
    for burst in history.bursts:
        for record in burst:
            draw.choice([*consumer.unread.values()]).append(json.dumps(record).encode())
        if draw.random() < pauses:
            consumer.catch_up()
    consumer.catch_up()
    history.assert_is_in(consumer.graph)


@pytest.mark.parametrize("seed", range(10))
def test_shuffled_in_a_file(read, seed):
    history, graph = History(seed), Graph()
    records = [record for burst in history.bursts for record in burst]
    graph.apply(read(json_lines(history.random.sample(records, len(records)))).batch)
    history.assert_is_in(graph)


def test_through_a_broker_with_restarts(tmp_path):
    history, graph, position = History(99), Graph(), None
    with any_broker(tmp_path) as cluster:
        topic = cluster.create(new_topic(), 3)
        for bursts in np.array_split(np.arange(len(history.bursts)), 4):
            values = [json.dumps(record).encode() for at in bursts for record in history.bursts[at]]
            for partition in range(3):
                cluster.send(topic, values[partition::3], partition)
            with Following(cluster, topic, position=position, idle_seconds=0.05) as following:
                wait_until(lambda: following.source.connected, "a connection")
                while following.source.lag():
                    graph.apply(batch := following.source.poll(0.02))
                    if len(batch) and bursts[-1] < len(history.bursts) - 1:
                        break
                position, graph = following.source.position(), restored(graph)
    history.assert_is_in(graph)
