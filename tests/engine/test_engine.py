import random

import msgspec
import numpy as np
import pytest

from connectors.errors import InputError
from streamd.engine import Engine
from streamd.findings.records import Findings
from tests.support.graphs import batch_of, clique, config, names, ring

DAY = 86_400.0
YEAR_2100 = 4_102_444_800.0


def busy_log():
    draw = random.Random(5)
    log = [(*draw.sample(names("n", 400), 2), draw.random(), 10.0 * n) for n in range(3000)]
    for group in range(20):
        log += ring(names(f"r{group}-", 4 + group % 5), 1 + group % 3, start=1400.0 * group)
        log += clique(names(f"d{group}-", 5), start=1400.0 * group)
    log.sort(key=lambda transfer: transfer[3])
    log.insert(1500, ("typo", "n1", 1.0, YEAR_2100))
    return batch_of(log)


def outcome(log, size, restart=False, **settings):
    chosen = config(window="2h", **settings)
    engine, findings = Engine(chosen), []
    for start in range(0, len(log), size):
        findings.append(engine.ingest(log.slice(start, start + size)))
        if restart:
            engine = Engine.restore(engine.freeze()(), chosen)
    findings.append(engine.finish())
    return Findings.concat(findings), engine.summary()


def test_findings_do_not_depend_on_batches_threads_or_restarts():
    log = busy_log()
    findings, summary = whole = outcome(log, len(log), threads=1)
    assert len({community.id for community in findings.communities}) >= 40
    assert (len(findings.rejects), summary.events) == (1, len(log) - 1)
    for other in (outcome(log, 7, threads=2), outcome(log, 79, restart=True)):
        assert msgspec.json.encode(other) == msgspec.json.encode(whole)


def ingest_all(times, size=1):
    engine = Engine(config(), analysis=False)
    log = batch_of([(f"a{n}", f"b{n}", 1.0, time) for n, time in enumerate(times)])
    findings = [engine.ingest(log.slice(at, at + size)) for at in range(0, len(log), size)]
    return Findings.concat([*findings, engine.finish()]).rejects, engine.summary()


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize("place", [3, 6])
def test_one_time_far_in_the_future_does_not_expire_the_window(place, size):
    times = [1.7e9 + n for n in range(6)]
    (reject,), summary = ingest_all([*times[:place], YEAR_2100, *times[place:]], size)
    assert (summary.transfers, summary.rejected, summary.watermark) == (6, 1, times[-1])
    assert "2100-01-01" in reject.position
    assert f"a{place} -> b{place}" in reject.excerpt


def test_even_the_first_record_may_be_the_wrong_one():
    rejects, summary = ingest_all([YEAR_2100, 1.7e9, 1.7e9 + 1, 1.7e9 + 2], size=100)
    assert (len(rejects), summary.transfers) == (1, 3)


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize(("jump", "later"), [(3000 * DAY, 5), (100 * DAY, 1)])
def test_a_real_gap_in_the_stream_is_followed(jump, later, size):
    rejects, summary = ingest_all([0.0, 1.0, 2.0, *(jump + n for n in range(later))], size)
    assert (rejects, summary.events, summary.transfers) == ((), 3 + later, later)


def test_a_slow_stream_gets_past_a_gap_of_years():
    engine = Engine(config(), analysis=False)
    for time in [0.0, *(3000 * DAY + n for n in range(7))]:
        engine.ingest(batch_of([("a", "b", 1.0, time)]))
        engine.close_tick()
    assert (engine.summary().rejected, engine.summary().transfers) == (4, 3)


def test_records_without_a_time_take_the_streams():
    _, summary = ingest_all([5.0, np.nan, 9.0, np.nan])
    assert (summary.transfers, summary.watermark) == (4, 9.0)


@pytest.mark.parametrize("changed", [{"window": "1h"}, {"tick": "5s"}, {"max_edges": 2}])
def test_settings_that_do_not_fit_the_state_are_refused_unless_adopted(changed):
    engine = Engine(config(), analysis=False)
    engine.ingest(batch_of(clique(names("d", 4))))
    saved = engine.freeze()()
    with pytest.raises(InputError, match=next(iter(changed))):
        Engine.restore(saved, config(**changed))
    assert Engine.restore(saved, config(**changed), adopt=True).summary() == engine.summary()
