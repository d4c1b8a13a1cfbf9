"""Every fault of a cluster, with each client."""

import threading

import pytest

from connectors.brokers import interface
from connectors.errors import InputError
from tests.support.broker import Broker, new_topic, wait_until
from tests.support.topics import Following, events


@pytest.fixture(autouse=True)
def short_timeouts(monkeypatch):
    monkeypatch.setattr(interface, "CONNECT_SECONDS", 1)


def position_after(cluster, topic, count):
    cluster.send(topic, events(range(count)))
    with Following(cluster, topic) as following:
        following.read(count)
        return following.source.position()


def recreate(cluster, topic, numbers):
    cluster.delete(topic)
    cluster.create(topic)
    cluster.send(topic, events(numbers))


def test_a_broker_that_is_down_at_the_start_or_later_is_reported_and_awaited(tmp_path, client):
    broker, threads = Broker(tmp_path), set(threading.enumerate())
    with Following(broker, "payments", client=client) as following:
        following.noted(f"cannot read from Kafka at {broker.address}")
        assert not following.source.connected
        with broker:
            broker.send(broker.create("payments", 2), events(range(10)))
            following.read(10)
            following.source.commit(following.source.position())
            broker.stop()
            following.until(lambda: not following.source.connected, "the outage to be seen")
            broker.start()
            broker.send("payments", events(range(10, 20)))
            assert sorted(following.read(20)) == list(range(20))
            following.source.close()
    wait_until(lambda: set(threading.enumerate()) <= threads, "each client's threads to end")


def test_a_missing_topic_is_not_created_but_read_in_full_once_it_appears(cluster, client):
    topic = new_topic()
    with Following(cluster, topic, client=client, start="end") as following:
        following.noted(f"there is no topic {topic}")
        assert not following.source.connected
        assert cluster.partitions(topic) == 0
        cluster.send(cluster.create(topic), events(range(3)))
        assert following.read(3) == [0, 1, 2]
        cluster.delete(topic)
        following.until(lambda: "no topic" in following.source.problem, "the deletion to be seen")


def test_an_added_partition_is_read_from_its_beginning(cluster, topic, client):
    with Following(cluster, topic, client=client, start="end") as following:
        following.read(0)
        cluster.send(topic, events([0]))
        following.read(1)
        cluster.grow(topic, 2)
        cluster.send(topic, events([1, 2]), 1)
        assert following.read(3) == [0, 1, 2]


def test_deleted_offsets_are_named_and_skipped_only_on_request(cluster, topic, client):
    position = position_after(cluster, topic, 5)
    cluster.send(topic, events(range(5, 20)))
    cluster.delete_before(topic, 12)
    with Following(cluster, topic, client=client, position=position) as following:
        with pytest.raises(InputError, match=r"offsets 5 to 11 of .*\[0\].*on_data_loss"):
            following.read(1)
        assert following.source.position() == position
    with Following(
        cluster, topic, client=client, position=position, on_data_loss="continue"
    ) as following:
        assert following.read(8) == list(range(12, 20))
        assert following.source.lost_messages == 7


def test_retention_of_messages_that_were_read_is_no_loss(cluster, topic, client):
    position = position_after(cluster, topic, 5)
    cluster.send(topic, events([5]))
    cluster.delete_before(topic, 5)
    with Following(cluster, topic, client=client, position=position) as following:
        assert following.read(1) == [5]


@pytest.mark.parametrize("count", [10, 50])
def test_a_topic_recreated_between_runs_is_not_taken_for_the_old_one(cluster, topic, client, count):
    position = position_after(cluster, topic, 30)
    recreate(cluster, topic, range(100, 100 + count))
    with Following(cluster, topic, client=client, position=position) as following:
        with pytest.raises(InputError, match="re-created"):
            following.read(1)
        assert following.numbers == []
    with Following(
        cluster, topic, client=client, position=position, on_data_loss="continue"
    ) as following:
        assert following.read(count) == list(range(100, 100 + count))


@pytest.mark.parametrize("count", [10, 50])
def test_a_topic_recreated_under_a_running_source_stops_it(cluster, topic, client, count):
    cluster.send(topic, events(range(30)))
    with Following(cluster, topic, client=client) as following:
        following.read(30)
        cluster.delete(topic)
        if count > 30:  # a longer log in the blink between two requests cannot be noticed
            following.noted("no topic")
        cluster.send(cluster.create(topic), events(range(100, 100 + count)))
        with pytest.raises(InputError, match="re-created"):
            following.until(lambda: len(following.numbers) > 30, "the refusal")


def test_a_topic_recreated_with_fewer_partitions_is_refused(cluster):
    topic = cluster.create(new_topic(), 2)
    position = position_after(cluster, topic, 2)
    recreate(cluster, topic, [])
    with (
        Following(cluster, topic, position=position) as following,
        pytest.raises(InputError, match=r"\[1\] no longer exists"),
    ):
        following.read(1)
