"""Reading healthy topics, with each client."""

import json
from datetime import UTC, datetime

import confluent_kafka
import pytest

from connectors.errors import InputError
from connectors.events import Reject
from connectors.formats.settings import InputSettings
from connectors.sources.kafka import dead_letters, inbox
from tests.support.broker import PATIENCE_SECONDS, Broker, Cluster, new_topic, wait_until
from tests.support.environment import free_port
from tests.support.topics import START, Following, events

SMALL_BATCHES = InputSettings(batch_records=100)


def test_topics_filled_one_after_another_are_merged_by_event_time(cluster, client):
    first, second = cluster.create(new_topic(), 2), cluster.create(new_topic(), 2)
    cluster.send(first, events(range(15_000, 18_000)), 0)
    cluster.send(first, events(range(0, 15_000, 2)), 1)
    cluster.send(second, events(range(1, 15_000, 2)), 0)  # and its other partition stays idle
    with Following(cluster, first, second, client=client, reading=SMALL_BATCHES) as following:
        assert following.read(18_000) == list(range(18_000))


def test_a_partition_far_ahead_is_paused_and_nothing_is_lost(cluster, client, monkeypatch):
    monkeypatch.setattr(inbox, "_BUDGET_BYTES", 0)
    monkeypatch.setattr(inbox, "_LEAST_SHARE_BYTES", 100_000)
    topic = cluster.create(new_topic(), 2)
    cluster.send(topic, events(range(20_000, 40_000)), 0)
    cluster.send(topic, events(range(20_000)), 1)
    with Following(cluster, topic, client=client, reading=SMALL_BATCHES) as following:
        assert following.read(40_000) == list(range(40_000))


def test_every_position_goes_on_right_after_the_last_batch_with_either_client(cluster):
    topic = cluster.create(new_topic(), 3)
    for partition, numbers in enumerate([range(0, 9000, 2), range(1, 9000, 2), range(9000, 9500)]):
        for start in range(0, len(numbers), 1500):
            cluster.send(topic, events(numbers[start : start + 1500]), partition)
    numbers, position = [], None
    while len(numbers) < 9500:
        client = ("kafka-python", "confluent")[len(numbers) % 2]
        with Following(
            cluster, topic, client=client, position=position, reading=SMALL_BATCHES
        ) as following:
            following.until(lambda: following.numbers, "a batch")
            numbers += following.numbers
            position = following.source.position()
    assert numbers == list(range(9500))


def test_records_that_wait_for_the_merge_survive_in_the_position(cluster, client):
    topic = cluster.create(new_topic(), 2)
    cluster.send(topic, events([0, 1]), 0)
    cluster.send(topic, events([2, 3]), 1)
    with Following(cluster, topic, client=client, idle_seconds=3600) as following:
        following.until(lambda: following.numbers, "the records that need not wait")
        assert (following.numbers, following.source.lag()) == ([0, 1], 2)
        position = following.source.position()
    with Following(cluster, topic, client=client, position=position) as following:
        assert following.read(2) == [2, 3]


def test_all_four_codecs_are_read(cluster, topic, client):
    for index, codec in enumerate(["gzip", "snappy", "lz4", "zstd"]):
        cluster.send(topic, events(range(50 * index, 50 * index + 50)), 0, codec=codec)
    with Following(cluster, topic, client=client) as following:
        assert following.read(200) == list(range(200))


def test_tombstones_are_skipped_and_framing_is_removed(cluster, topic, client):
    plain, framed, wrapped = events(range(3))
    envelope = json.dumps({"schema": {"type": "struct"}, "payload": json.loads(wrapped)}).encode()
    registry = b"\0\0\0\0\x07"
    cluster.send(
        topic, [None, plain, registry + framed, registry + b"\x04a1\x04b1", envelope, None]
    )
    with Following(cluster, topic, client=client) as following:
        assert following.read(3) == [0, 1, 2]
        (reject,) = following.rejects
    assert reject.position == f"{topic}[0]@3"
    assert "Avro" in reject.reason


def test_only_committed_transactions_are_read_and_markers_are_no_lag(cluster, topic, client):
    # One producer only ever aborts: the test broker names aborted transactions that ended before
    # the fetched offset, and clients then drop that producer's later ones.
    committing, aborting = (
        confluent_kafka.Producer(cluster.options(**{"transactional.id": f"{topic}-{n}"}))
        for n in range(2)
    )
    for producer in (committing, aborting):
        producer.list_topics(topic, PATIENCE_SECONDS)
        producer.init_transactions(PATIENCE_SECONDS)

    def begin(producer, numbers):
        producer.begin_transaction()
        for value in events(numbers):
            producer.produce(topic, value)
        producer.flush()
        return producer

    for numbers in ([0, 1], [2]):
        begin(committing, numbers).commit_transaction(PATIENCE_SECONDS)
        begin(aborting, [90, 91]).abort_transaction(PATIENCE_SECONDS)
    begin(committing, [3])
    with Following(cluster, topic, client=client) as following:
        assert following.read(3) == [0, 1, 2]
        position = following.source.position()
    committing.commit_transaction(PATIENCE_SECONDS)
    with Following(cluster, topic, client=client, position=position) as following:
        assert following.read(1) == [3]


@pytest.mark.parametrize(
    ("start", "first"),
    [("end", 10), (datetime.fromtimestamp(START + 6, UTC).isoformat(), 6), ("2100-01-01", 10)],
)
def test_start_is_honoured_once_and_then_the_position_wins(cluster, client, start, first):
    topic = cluster.create(new_topic(), **{"retention.ms": "-1"})
    cluster.send(topic, events(range(10)), times_ms=[(START + n) * 1000 for n in range(10)])
    with Following(cluster, topic, client=client, start=start) as following:
        before = following.read(10 - first)
        position = following.source.position()
    cluster.send(topic, events([10]))
    with Following(cluster, topic, client=client, start=start, position=position) as following:
        assert before + following.read(1) == list(range(first, 11))


def test_a_durable_position_is_committed_for_lag_dashboards(cluster, topic, client):
    cluster.send(topic, events(range(7)))
    with Following(cluster, topic, client=client, group=topic) as following:
        following.read(7)
        assert cluster.committed(topic, topic) < 0
        following.source.commit(following.source.position())
        wait_until(lambda: cluster.committed(topic, topic) == 7, "the commit")


def test_refused_messages_reach_the_dead_letter_topic_whole_or_truncated(cluster, client):
    topic, dead = cluster.create(new_topic(), **{"max.message.bytes": "4000000"}), new_topic()
    garbage, huge = b"\xff not JSON " * 100, b"x" * 950_000
    cluster.send(topic, [garbage, *events([0]), huge])
    with Following(cluster, topic, client=client, dead_letter_topic=dead) as following:
        assert following.read(1) == [0]
        wait_until(lambda: len(cluster.read(dead)) == 2, "both letters")
    whole, cut = sorted(cluster.read(dead), key=len)
    assert whole.value() == garbage
    assert dict(whole.headers()) == {
        "streamd.position": f"{topic}[0]@0".encode(),
        "streamd.reason": following.rejects[0].reason.encode(),
    }
    assert cut.value() == huge[:900_000]
    assert dict(cut.headers())["streamd.truncated-from"] == b"950000"


def test_undelivered_letters_are_bounded_and_sent_after_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr(dead_letters, "MAX_WAITING_BYTES", 15_000)
    broker = Broker(tmp_path)
    with Following(broker, "in", dead_letter_topic="dead", client="kafka-python") as following:
        following.source.dead_letter([Reject(f"in[0]@{n}", "bad", "x" * 10_000) for n in (4, 5)])
        assert following.source.dead_letters_dropped == 1
        position = following.source.position()
    with broker, Following(broker, "in", dead_letter_topic="dead", position=position):
        letters = wait_until(lambda: broker.read("dead"), "the letter")
    assert dict(letters[0].headers())["streamd.position"] == b"in[0]@4"


def test_strict_stops_at_a_bad_message_without_passing_it(cluster, topic):
    cluster.send(topic, [*events([0]), b"{", *events([1])])
    with Following(cluster, topic, reading=InputSettings(strict=True)) as strict:
        with pytest.raises(InputError, match=r"\[0\]@1"):
            strict.read(2)
        position = strict.source.position()
    with Following(cluster, topic, position=position) as lenient:
        assert strict.numbers + lenient.read(2 - len(strict.numbers)) == [0, 1]


@pytest.mark.parametrize(
    ("position", "complaint"), [(b"files\1", "not one in Kafka"), (b"kafka\x09", "format 9")]
)
def test_a_position_of_another_kind_or_version_is_refused(position, complaint):
    with pytest.raises(InputError, match=complaint):
        Following(Cluster(f"127.0.0.1:{free_port()}"), "payments", position=position)
