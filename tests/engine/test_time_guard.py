"""The guard of a live stream. Its rule for logs is tested through the engine."""

import numpy as np
import pytest

from connectors.events import EventBatch
from streamd.engine.time_guard import TimeJumpGuard
from tests.support.chains import Feed, block, core, old, pay

DAY = 86_400.0
THEN, NOW = 1.7e9, 1.8e9


def run(start, count):
    return [start + number for number in range(count)]


def live_guard(window=30 * DAY):
    guard = TimeJumpGuard(window)
    guard.go_live(NOW)
    return guard


def passed(guard, times, size):
    """The times that it lets through, in batches of `size` and with a restart after each."""
    log = EventBatch.of_edges(["a"] * len(times), ["b"] * len(times), time=np.array(times))
    results = []
    for start in range(0, len(log), size):
        results.append(guard.sift(log.slice(start, start + size)))
        guard.load(guard.saved())
    results.append(guard.settle())
    times_out = [time for batches, _ in results for batch in batches for time in batch.time]
    assert len(times_out) + sum(len(rejects) for _, rejects in results) == len(times)
    return times_out


@pytest.mark.parametrize("size", [7, 5000])
@pytest.mark.parametrize("after", [1, 100, 1500])
@pytest.mark.parametrize(
    "wrong",
    [[THEN + 29 * DAY], run(THEN + 29 * DAY, 5), run(THEN + 900 * DAY, 300), run(NOW, 3)],
    ids=["one", "five", "hundreds", "the present"],
)
def test_stamps_ahead_are_rejected_when_the_stream_goes_on_at_its_old_time(wrong, after, size):
    before, rest = run(THEN, 400), run(THEN + 400, after)
    assert passed(live_guard(), before + wrong + rest, size) == before + rest


@pytest.mark.parametrize("size", [7, 5000])
@pytest.mark.parametrize(
    "times",
    [
        run(THEN, 50) + run(NOW, 1),
        run(THEN, 50) + run(NOW, 1200),
        run(THEN, 50) + run(THEN + 100 * DAY, 100) + [THEN + 50] + run(THEN + 101 * DAY, 50),
        run(0, 20) + run(NOW, 3),
        run(NOW, 20) + run(0, 30) + run(NOW + 20, 3),
        run(0, 20) + [time for n in range(600) for time in (NOW + n, 0.0, 0.0)],
        run(THEN, 20) + [time for n in range(600) for time in (NOW + n, THEN, THEN)][:1798],
        [THEN + 10 * DAY * n for n in range(50)],
    ],
    ids=["one live", "live", "straggler", "1970 first", "1970 amid", "1970 mixed", "lag", "sparse"],
)
def test_a_real_jump_loses_no_record(times, size):
    assert passed(live_guard(), times, size) == times


def test_a_wrong_stamp_is_not_saved_by_a_real_jump_that_follows():
    good = run(THEN, 50), run(THEN + 50, 100) + run(NOW, 900)
    assert passed(live_guard(), [*good[0], *run(NOW, 5), *good[1]], 7) == good[0] + good[1]


def test_a_transfer_two_hours_ahead_cannot_empty_a_window_of_one():
    assert passed(live_guard(window=3600), [NOW - 1, NOW, NOW + 7200], 1) == [NOW - 1, NOW]


@pytest.mark.parametrize("start", [THEN, NOW - 1200], ids=["catching up", "at the tip"])
@pytest.mark.parametrize(("ahead", "refused"), [(100 * 60, []), (7200, []), (DAY, ["t2"])])
def test_a_block_is_read_if_consensus_allows_its_stamp(start, ahead, refused):
    guard, feed, results = live_guard(window=6 * 3600), Feed(), []
    for height in range(6):
        payment = pay(f"t{height}", [old(f"a{height}")], ("b", 1000))
        stamp = int(start + 600 * height + ahead * (height == 2))
        results.append(guard.sift(feed(core(block(height, payment, time=stamp)))))
    results.append(guard.settle())
    read = [id for batches, _ in results for it in batches for id in it.id.to_pylist() if id]
    assert read == [f"t{height}" for height in range(6) if f"t{height}" not in refused]


def test_a_jump_must_stand_for_a_day_before_anything_is_deleted_by_it():
    guard = live_guard()
    passed(guard, [THEN, THEN + 100 * DAY, NOW], 1)
    assert guard.proven(NOW) == THEN
    guard.present += DAY
    assert (guard.proven(NOW), guard.proven(4e9)) == (NOW, NOW + DAY)
