"""Faults of a part of the cluster, which must not stop the reading of the rest."""

import json
import time

import pytest
from confluent_kafka import KafkaError

from connectors.brokers import interface
from connectors.formats.messages import MessageDecoder
from connectors.sources.kafka import inbox
from connectors.sources.kafka.position import Position
from tests.support.broker import new_topic
from tests.support.mock_cluster import FETCH, FIND_COORDINATOR, OFFSET_COMMIT, MockCluster
from tests.support.topics import Following, events


@pytest.fixture
def mock():
    with MockCluster(brokers=2) as mock:
        mock.create("payments", 2)
        yield mock


@pytest.mark.parametrize(
    ("request_kind", "code"),
    [
        (FIND_COORDINATOR, KafkaError.GROUP_AUTHORIZATION_FAILED),
        (FIND_COORDINATOR, KafkaError.COORDINATOR_NOT_AVAILABLE),
        (OFFSET_COMMIT, KafkaError.GROUP_AUTHORIZATION_FAILED),
    ],
)
def test_a_fault_of_the_group_is_reported_and_stops_no_reading(mock, client, request_kind, code):
    mock.fail(request_kind, code)
    mock.send("payments", events(range(4)))
    with Following(mock, "payments", **mock.settings(client)) as following:
        following.read(4)
        following.source.commit(following.source.position())
        following.noted("cannot commit offsets to the group streamd")
        mock.send("payments", events(range(4, 8)))
        assert sorted(following.read(8)) == list(range(8))
        assert not any("cannot read" in note for note in following.notes)


@pytest.mark.parametrize("from_the_start", [True, False])
def test_a_partition_without_a_leader_is_reported_and_the_others_are_read(
    mock, client, from_the_start, monkeypatch
):
    monkeypatch.setattr(inbox, "_STALL_SECONDS", 0.3)
    mock.send("payments", events([0]), 0)
    mock.send("payments", events([1]), 1)
    mock.lead("payments", 1, -1 if from_the_start else 2)
    with Following(mock, "payments", **mock.settings(client)) as following:
        following.read(1 if from_the_start else 2)
        mock.lead("payments", 1, -1)
        following.noted("no leader answers for payments[1]")
        mock.send("payments", events([2]), 0)
        following.until(lambda: 2 in following.numbers, "the sound partition")
        assert following.source.connected
        assert "payments[1]" in following.source.problem
        mock.lead("payments", 1, 2)
        following.until(lambda: not following.source.problem, "the leader's return")
        mock.send("payments", events([3]), 1)
        assert sorted(following.read(4)) == [0, 1, 2, 3]


def test_the_others_wait_for_an_election_and_the_order_is_kept(mock, client):
    mock.send("payments", events(range(6)))
    mock.lead("payments", 1, -1)
    with Following(mock, "payments", idle_seconds=0, **mock.settings(client)) as following:
        following.noted("no leader answers for payments[1]")
        following.until(
            lambda: following.numbers or Position.decode(following.source.position()).held,
            "the sound partition",
        )
        assert following.numbers == []
        mock.lead("payments", 1, 2)
        assert following.read(6) == list(range(6))


def test_a_leader_that_does_not_answer_stops_only_its_own_partitions(mock, client, monkeypatch):
    monkeypatch.setattr(interface, "REQUEST_SECONDS", 2)
    monkeypatch.setattr(inbox, "_STALL_SECONDS", 0.3)
    mock.send("payments", events([0]), 0)
    mock.cut_off(2)
    with Following(mock, "payments", **mock.settings(client)) as following:
        assert following.read(1) == [0]
        assert "payments[1]" in following.source.problem


def test_messages_that_are_listed_but_never_sent_are_a_problem(mock, client, monkeypatch):
    monkeypatch.setattr(inbox, "_STALL_SECONDS", 0.3)
    mock.send("payments", events([0]), 0)
    mock.fail(FETCH, KafkaError.KAFKA_STORAGE_ERROR)
    with Following(mock, "payments", **mock.settings(client)) as following:
        following.until(lambda: "payments[0] has unread" in following.source.problem, "the news")


def test_the_end_of_a_topic_is_pinned_before_anything_is_read(cluster, topic, client):
    cluster.send(topic, events([0]))
    with Following(cluster, topic, client=client, start="end") as following:
        while not following.source.connected:
            time.sleep(0.01)
        position = following.source.position()
    cluster.send(topic, events([1]))
    with Following(cluster, topic, client=client, start="end", position=position) as following:
        assert following.read(1) == [1]


def test_a_stamp_ahead_of_the_clock_is_refused_and_its_message_kept_once(cluster, topic):
    def stamped(number, hours):
        return {"source": "a", "target": "b", "weight": number + 1, "time": now + 3600 * hours}

    now, dead = int(time.time()), new_topic()
    wrong = json.dumps([stamped(1, 8), stamped(2, 0), stamped(3, 29 * 24)]).encode()
    cluster.send(topic, [json.dumps(stamped(0, 0)).encode(), wrong, json.dumps(stamped(4, 2))])
    with Following(cluster, topic, dead_letter_topic=dead) as following:
        assert following.read(3) == [0, 2, 4]
        following.until(lambda: cluster.read(dead), "the dead letter")
    assert [reject.position for reject in following.rejects] == [f"{topic}[0]@1"] * 2
    assert "kafka.clock_tolerance = 3h" in following.rejects[0].reason
    assert [message.value() for message in cluster.read(dead)] == [wrong]


def test_messages_wait_while_they_cannot_be_decoded_and_none_is_skipped(
    cluster, topic, monkeypatch
):
    def away(*_, **__):
        raise OSError("the registry is away")

    cluster.send(topic, events(range(3)))
    with monkeypatch.context() as patch, Following(cluster, topic) as following:
        patch.setattr(MessageDecoder, "decode", away)
        following.until(lambda: "registry is away" in following.source.problem, "the problem")
        position = following.source.position()
        patch.undo()
        assert (following.read(3), following.source.problem) == ([0, 1, 2], "")
    with Following(cluster, topic, position=position) as following:
        assert following.read(3) == [0, 1, 2]
