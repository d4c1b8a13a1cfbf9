from dataclasses import replace

import numpy as np
import pytest

from connectors.brokers.interface import Partition
from connectors.events import EventBatch
from connectors.sources.kafka.merge import Merge, rising_times
from connectors.sources.kafka.position import HeldRecords, Position

A, B, C = (Partition("payments", number) for number in range(3))
NEVER = -1.0


def add(merge, partition, times, first_offset=0, now=0.0, numbers=None):
    names = [str(name) for name in (times if numbers is None else numbers)]
    batch = EventBatch.of_edges(names, names, time=times)
    merge.add(partition, batch, np.arange(len(times)) + first_offset, now)


def released(merge, behind=(), active=(), overdue=NEVER):
    return [int(name) for name in merge.release(behind, active, overdue).source.to_pylist()]


@pytest.mark.parametrize("seed", range(20))
def test_a_log_dealt_out_in_turn_comes_back_in_its_order_however_it_is_fetched(seed):
    random = np.random.default_rng(seed)
    times = np.sort(random.integers(0, 10 ** random.integers(0, 4), 300)).astype(float)
    unread = {partition: np.arange(partition.number, 300, 3) for partition in (A, B, C)}
    merge, order = Merge(), []
    while behind := [partition for partition, rest in unread.items() if len(rest)]:
        order += released(merge, behind)
        partition = behind[random.integers(len(behind))]
        numbers, unread[partition] = np.split(unread[partition], [random.integers(1, 40)])
        add(merge, partition, times[numbers], numbers[0] // 3, numbers=numbers)
    assert order + released(merge) == list(range(300))


def test_a_partition_with_unread_messages_is_awaited_without_limit():
    merge = Merge()
    add(merge, A, [4, 6])
    assert released(merge, behind=[B], overdue=1e9) == []
    add(merge, B, [1, 5])
    assert released(merge, behind=[B], overdue=1e9) == [1, 4, 5]


def test_a_partition_that_was_only_active_delays_each_record_for_a_while():
    merge = Merge()
    add(merge, A, [5], now=10)
    add(merge, A, [6], 1, now=20)
    assert released(merge, active=[A, B], overdue=9) == []
    assert released(merge, active=[A, B], overdue=15) == [5]
    assert released(merge, active=[A]) == [6]


def test_stamps_in_the_future_do_not_block_their_partition():
    merge = Merge()
    add(merge, A, [1, 9000, 9001, 3, 4])
    add(merge, B, [2, 5, 6])
    assert released(merge, behind=[A, B]) == [1, 2, 9000, 9001, 3, 4]


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([1, 2, 2, 7], [1, 2, 2, 7]),
        ([4, 5, 0, 6], [4, 5, 5, 6]),
        ([np.nan, 3, np.nan, np.nan], [3, 3, 3, 3]),
        ([np.nan, np.nan], [-np.inf, -np.inf]),
    ],
)
def test_rising_times(times, expected):
    assert rising_times(np.array(times, float)).tolist() == expected


def test_held_records_keep_every_column_through_a_position():
    whole = EventBatch.of_edges(["x", "é", "c"], ["y", "b", "名"], [1, 2, 3], [7, 8, np.nan], "ijk")
    whole = replace(whole, attributes={"distance": np.array([4.0, 5, 6])}, unit="BTC")
    held = HeldRecords.of(B, whole.slice(1, 3), np.array([11, 12]))
    (restored,) = Position.decode(Position(held=[held]).encode()).held
    batch, offsets = restored.unpack()
    assert (restored.partition, offsets.tolist(), batch.unit) == (B, [11, 12], "BTC")
    texts = [column.to_pylist() for column in (batch.id, batch.source, batch.target)]
    assert texts == [["j", "k"], ["é", "c"], ["b", "名"]]
    np.testing.assert_equal(
        [batch.time, batch.weight, batch.attributes["distance"], batch.height, batch.first_row],
        [[8, np.nan], [2, 3], [5, 6], [-1, -1], [0, 1, 2]],
    )
