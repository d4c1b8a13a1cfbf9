import random

import msgspec
import pytest

from streamd.communities import tracker
from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.findings.records import Findings
from tests.support.graphs import batch_of, clique, names, ring
from tests.support.laundering import layering

HOUR = 3600.0
REPEATS = {"by": "target", "within": "6h", "min_count": 3, "min_amount": 50.0}


def sparse_log(seed):
    """A transfer every few minutes, with groups and a layering that come and expire."""
    draw, people = random.Random(seed), names("n", 3000)
    log = [(*draw.sample(people, 2), draw.lognormvariate(2, 2), 200.0 * n) for n in range(3000)]
    for group in range(6):
        log += ring(names(f"r{group}-", 4 + group), 1 + group % 3, start=20 * HOUR * group)
        log += clique(names(f"d{group}-", 5), start=20 * HOUR * group + 5000)
        log += [(f"p{n}", f"shop{group}", 80.0, 20 * HOUR * group + 700 * n) for n in range(9)]
    return batch_of(sorted([*log, *layering()], key=lambda transfer: transfer[3]))


def outcome(log, **settings):
    engine = Engine(load_config(None, {"window": "2d", "tick": "10s", **settings}))
    findings = Findings.concat([engine.ingest(log), engine.finish()])
    return findings, engine.summary()


@pytest.mark.parametrize("seed", range(3))
def test_the_checks_hide_nothing_that_a_look_at_every_tick_would_find(seed, monkeypatch):
    log = sparse_log(seed)
    settings = {f"rules.custom.repeats.{key}": value for key, value in REPEATS.items()}
    settings["watch.addresses"] = ["p1", "r2-0"][:seed]
    checked = outcome(log, **settings)
    assert {"ring", "cycle", "chain", "layering"} <= {it.shape for it in checked[0].communities}
    assert {"repeats", "laundering"} <= {it.name for it in checked[0].alerts}
    assert any(it.name == "exposure" for it in checked[0].alerts) == (seed > 0)
    assert any(it.status == "resolved" for it in checked[0].alerts)
    monkeypatch.setattr(Engine, "_checks", lambda self: [])
    monkeypatch.setattr(tracker, "LARGE_TICK", 0)
    assert msgspec.json.encode(outcome(log, **settings)) == msgspec.json.encode(checked)


def test_most_ticks_of_a_sparse_log_need_no_python(monkeypatch):
    ticks, on_tick = [], tracker.CommunityTracker.on_tick

    def counted(self, tick, answers):
        ticks.append(tick)
        return on_tick(self, tick, answers)

    monkeypatch.setattr(tracker.CommunityTracker, "on_tick", counted)
    outcome(log := sparse_log(0))
    assert 0 < len(ticks) < len(log) / 4


def test_a_pair_that_is_repeated_over_and_over_starts_tours_ever_more_seldom():
    laps = 200
    log = [(a, b, 5.0, 100.0 * n) for n, (a, b) in enumerate(["ab", "bc", "ca"] * laps)]
    findings, summary = outcome(batch_of(log), **{"walker.sweep_share": 0})
    assert {it.members for it in findings.communities} == {("a", "b", "c")}
    # Each of a lap's six ends starts 24 tours with the probability 4 / lap, or 1.
    expected = 24 * 6 * sum(min(1, 4 / lap) for lap in range(2, laps + 1))
    assert summary.tours == pytest.approx(expected, rel=0.3)


def test_a_tour_that_keeps_coming_back_to_a_hub_is_not_accepted():
    # Each customer deals with two hubs and nobody else, so no tour can stay among customers.
    log = [
        (f"c{n}", hub, 1.0 + n, 20.0 * n + lap)
        for n in range(400)
        for lap, hub in enumerate(["h1", "h1", "h1", "h2"])
    ]
    engine = Engine(load_config(None, {"tick": "10s", "walker.sweep_share": 0}))
    engine.ingest(batch_of(log[:600]))
    engine.close_tick()
    before = engine.summary()
    engine.ingest(batch_of(log[600:]))
    after = engine.summary()
    assert after.tours > before.tours
    assert after.tours_accepted == before.tours_accepted
