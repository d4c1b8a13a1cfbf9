"""Small streams and communities, and a monitor driven as the engine drives it."""

import json
import math
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise

import numpy as np

from connectors.events import EventBatch
from connectors.formats.messages import MessageDecoder
from connectors.own import OwnAddresses
from streamd.alerts.monitor import Monitor
from streamd.compute.serialization import materialize
from streamd.config_loader import load_config
from streamd.findings.records import Community, ScoreParts, Transfer
from streamd.graph.saving import saving
from streamd.graph.window import Graph
from streamd.tracing.watchlist import Watchlist
from tests.support.inputs import as_core_block, as_esplora

DAY = 86400


def batch_of(rows):
    """Rows of source, target, weight and time. An id names its row."""
    return EventBatch.of_edges(
        *zip(*rows, strict=True), id=["{0}>{1}@{3}".format(*r) for r in rows]
    )


def graph_of(rows):
    graph = Graph()
    graph.apply(batch_of(rows))
    return graph


def random_rows(random, count, names):
    """One transfer a second."""
    pairs = (random.sample(range(names), 2) for _ in range(count))
    return [(f"n{a}", f"n{b}", random.uniform(1, 9), t) for t, (a, b) in enumerate(pairs)]


def coloured_money(rows, origin):
    """The oracle. Every wallet is a well-stirred pot of money, coloured by where it came from.

    All that the origin pays is of its colour, as is what anyone pays beyond what they have.
    Returns the pots, and all that went into the origin's.
    """
    pots, income = defaultdict(Counter), Counter()
    for source, target, weight, _ in rows:
        pot = Counter() if source == origin else pots[source]
        pot[source] += max(0, weight - pot.total())
        paid = {colour: weight * amount / pot.total() for colour, amount in pot.items()}
        pot.subtract(paid)
        (income if target == origin else pots[target]).update(paid)
    return pots, income


def community(id, members, time, shape="ring", **fields):
    members = tuple(members)
    defaults = {
        "score": 0.8,
        "parts": ScoreParts(1, 1, 1, 1, 0),
        "reason": f"{len(members)} addresses pass money round.",
        "circulates": True,
        "volume": 10.0,
        "transfers": len(members),
        "hits": 3,
        "status": "active",
        "first_seen": time,
        "last_seen": time,
        "evidence": tuple(
            Transfer(payer, payee, 1.0, float(time), "proof")
            for payer, payee in pairwise((*members, members[0]))
        ),
        "history": (),
    }
    return Community(id, members, shape, **(defaults | fields))


class Scene:
    def __init__(self, settings=None, tags=(), window=math.inf, own=()):
        self.own = OwnAddresses.of(own)
        self.config, self.tags, self.window = load_config(None, settings), tags, window
        self.graph = Graph(window)
        self.monitor = self._monitor()
        self.evidence = defaultdict(Counter)  # by alert id, as the history keeps it
        self._decoder = MessageDecoder(self.config.input, print)

    def _monitor(self):
        watchlist = Watchlist(self.config.watch, self.tags, own=self.own)
        return Monitor(self.config.alerting, self.graph, watchlist)

    def tick(self, *rows, block=None):
        """`block` is a height and a number that stands for its hash."""
        batch = batch_of(rows)
        if block:
            heights, keys = np.full(len(rows), block[0]), np.full(len(rows), block[1], np.uint64)
            batch = replace(batch, height=heights, block=keys)
        return self.feed(batch)

    def mine(self, *transactions, leaving=()):
        """A tick of Bitcoin transactions, after the chain has left the blocks of `leaving`."""
        left = {tx.height: as_core_block([tx]) for tx in reversed(leaving)}
        records = [header | {"confirmations": -1, "tx": []} for header in left.values()]
        for tx in transactions:
            unconfirmed = {"status": {"confirmed": False}} if tx.height is None else {}
            records.append(as_esplora(tx._replace(height=tx.height or 0)) | unconfirmed)
        batch, _ = self._decoder.decode([json.dumps(each).encode() for each in records], str)
        assert not batch.rejects
        chain = self._decoder.chain
        return self.feed(EventBatch.concat([chain.push(batch), chain.flush()]))

    def watch(self, *names):
        """Make these the watched addresses, in a running stream."""
        self.config = load_config(None, {"watch.addresses": names})
        watchlist = self.monitor.watchlist
        watchlist.replace(watchlist.prepare(self.config.watch, (), watchlist.ours.listed))
        self.monitor.reconfigure(self.config.alerting)
        return self.feed(EventBatch.empty())

    def feed(self, batch):
        self.graph.apply(batch)
        alerts = self.monitor.on_transfers(self.graph.tick_start, self.graph.clock)
        self.graph.close_tick()
        for change in self.monitor.take_updates()[1]:
            for transfer in change.withdrawn:
                del self.evidence[change.finding][transfer]
            self.evidence[change.finding] |= Counter(change.transfers)
        return alerts

    def case(self):
        (alert,) = [alert for alert in self.monitor.open_alerts() if alert.name == "exposure"]
        return alert

    def whole(self, alert):
        return sorted(self.evidence[alert.id].elements(), key=lambda transfer: transfer.time)

    def held(self, names):
        return {name: sum(each.held for each in self.monitor.exposure_of(name)) for name in names}

    def see(self, *communities):
        return self.monitor.on_communities(communities, communities[0].last_seen)

    def restart(self, analysis=None):
        saved = self.monitor.saved()
        self.graph = Graph.restore(materialize(saving(self.graph.freeze())), self.window)
        self.monitor = self._monitor()
        self.monitor.load(saved, analysis)


def brief(alerts):
    return [
        (a.name, a.severity if a.status == "firing" else a.status, a.node or a.community)
        for a in alerts
    ]
