"""Kills and wall-clock ticks at seeded moments. Each finding must be delivered under one id.

The engine, the history and the outbox are real. A kill goes back to the last frozen state, without
the checkpoint's file, which test_crashes covers.
"""

import random
from collections import defaultdict
from contextlib import closing
from itertools import pairwise

import pytest

from streamd.compute.serialization import materialize
from streamd.engine import Engine
from streamd.state.history import History
from tests.support.in_process import START, batch_of, configured, ring_rows

SETTINGS = {"recompute__periodic": False, "threads": 1, "watch__addresses": ["thief"]}


def ring_and_theft(draw):
    """A ring whose laps may each be found by another rule, and a theft that is passed on."""
    rows = ring_rows("ring", START + draw.randrange(60), size=draw.randint(3, 5), laps=2)
    start, path = START + draw.randrange(60), ["thief", "mule0", "mule1"]
    rows += [(a, b, 50.0, start + 25 * n) for n, (a, b) in enumerate(pairwise(path))]
    rows += [("thief", "mule2", 30.0, start + draw.randrange(1, 90))]
    return batch_of(sorted(rows, key=lambda row: row[3]))


def growing_case(draw):
    """Two rings that a third joins, and money that is scattered and gathered."""
    groups = [["a", "b", "c"], ["x", "y", "z"], ["c", "m", "x", "n"]]
    rows = []
    for number, names in enumerate(groups):
        start = START + 40 * number + draw.randrange(30)
        hops = pairwise([*names, *names, names[0]])
        rows += [(a, b, 100.0 - n / 10, start + 7 * n) for n, (a, b) in enumerate(hops)]
    for n in range(7):
        start = START + 20 * n + draw.randrange(20)
        rows += [("source", f"mule{n}", 100.0, start), (f"mule{n}", "sink", 99.0, start + 15)]
    return batch_of(sorted(rows, key=lambda row: row[3]))


def simulate(story, seed, config, history):
    """The reports that would page someone, in order."""
    draw = random.Random(seed)
    log, engine, done, kills = story(draw), Engine(config), 0, 1 + (seed % 5 == 0)
    saved = None
    while done < len(log):
        count = draw.choice([1, 2, 5, 20])
        history.record(engine.ingest(log.slice(done, done + count)))
        done += count
        if draw.random() < 0.5 or done >= len(log):
            history.record(engine.close_tick())
        if kills and (draw.random() < 0.2 or done >= len(log)):
            kills -= 1
            state, done = saved or (None, 0)
            engine = Engine.restore(state, config) if state else Engine(config)
            engine.monitor.recall(history.alerts(open_since=engine.graph.clock))
            history.rewind(None, engine.communities(), engine.monitor.open_alerts())
        elif kills and draw.random() < 0.15:
            saved = materialize(engine.freeze()()), done
    alerts = history.outbox.peek("people", 1000).values()
    with history.database.writing() as writer:
        for table in ("alerts", "communities", "outbox"):
            writer.execute(f"DELETE FROM {table}")
    return [alert for alert in alerts if alert.severity != "info"]


@pytest.fixture
def history(tmp_path):
    with closing(History(tmp_path / "history.sqlite")) as history:
        history.outbox.open_for(["people"], 1000)
        yield history


def test_each_finding_is_delivered_under_exactly_one_id(history):
    config = configured("unused", **SETTINGS)
    for seed in range(1000):
        ids = defaultdict(set)
        for alert in simulate(ring_and_theft, seed, config, history):
            ids["ring" if "ring0" in alert.members else alert.name].add((alert.id, alert.name))
        counts = {finding: len(each) for finding, each in ids.items()}
        assert counts == {"ring": 1, "watchlist": 1, "exposure": 1}, f"seed {seed}"


def test_no_part_of_a_growing_case_pages_under_a_second_id(history):
    config = configured("unused", **SETTINGS)
    for seed in range(100):
        first = {}
        for alert in simulate(growing_case, seed, config, history):
            first.setdefault(alert.id, alert)
        for part in ({"a", "b"}, {"y", "z"}, {"source", "sink"}):
            assert sum(part <= set(it.members) for it in first.values()) <= 1, f"seed {seed}"
        assert sum("sink" in it.members for it in first.values()) == 1, f"seed {seed}"
        assert any("a" in it.members for it in first.values()), f"seed {seed}"
