"""Small streams and communities, and a monitor driven as the engine drives it."""

import math
from collections import Counter, defaultdict

from connectors.events import EventBatch
from streamd.alerts.monitor import Monitor
from streamd.compute.serialization import materialize
from streamd.config_loader import load_config
from streamd.findings.records import Community, ScoreParts, Transfer
from streamd.graph.saving import saving
from streamd.graph.window import Graph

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
        "evidence": (Transfer(members[0], members[1], 1.0, float(time), "proof"),),
        "history": (),
    }
    return Community(id, members, shape, **(defaults | fields))


class Scene:
    def __init__(self, settings=None, tags=(), window=math.inf):
        self.config, self.tags, self.window = load_config(None, settings), tags, window
        self.graph = Graph(window)
        self.monitor = Monitor(self.config.alerting, self.graph, tags)

    def tick(self, *rows):
        self.graph.apply(batch_of(rows))
        return self.monitor.on_transfers(self.graph.log_end - len(rows), self.graph.clock)

    def see(self, *communities):
        return self.monitor.on_communities(communities, communities[0].last_seen)

    def restart(self, analysis=None):
        saved = self.monitor.saved()
        self.graph = Graph.restore(materialize(saving(self.graph.freeze())), self.window)
        self.monitor = Monitor(self.config.alerting, self.graph, self.tags)
        self.monitor.load(saved, analysis)


def brief(alerts):
    return [
        (a.name, a.severity if a.status == "firing" else a.status, a.node or a.community)
        for a in alerts
    ]
