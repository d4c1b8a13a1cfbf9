"""What streamd writes must fit, in a codec and with options that the cluster accepts."""

import json
from contextlib import closing

import pytest
from confluent_kafka import KafkaError

from connectors.brokers import open_producer
from connectors.brokers.interface import MESSAGE_BYTES, Message, TooLargeError
from connectors.brokers.parts import Joiner, parts_of
from connectors.brokers.settings import KafkaSettings
from connectors.brokers.topics import ensure_topic, load
from connectors.errors import InputError
from connectors.sources.kafka.dead_letters import DeadLetters
from tests.support.broker import CLIENTS, Broker, new_topic, wait_until
from tests.support.gateway import Gateway
from tests.support.mock_cluster import PRODUCE, MockCluster
from tests.support.topics import Following, events

LARGE = b"[" + b",".join(events(range(30_000))) + b"]"


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.mark.parametrize("client", CLIENTS)
def test_a_value_over_the_brokers_limit_travels_in_parts_and_through_a_restart(broker, client):
    settings, name = KafkaSettings(brokers=(broker.address,), client=client), new_topic()
    topic = ensure_topic(settings, name, 1, keep_everything=True)
    assert topic == (1, True, True)
    assert ensure_topic(settings, name, 5, keep_everything=True) == (1, False, True)
    list(load(settings, name, topic, [(LARGE, 1.7e9)]))
    first, *rest = (message.value() for message in broker.read(name))
    assert len(LARGE) > 2_000_000 > 1_000_000 > max(map(len, [first, *rest]))

    again = broker.create(new_topic())
    broker.send(again, [first])
    with Following(broker, again, client=client) as following:
        assert following.read(0) == []
        position = following.source.position()
    broker.send(again, rest)
    with Following(broker, again, client=client, position=position) as following:
        assert following.read(30_000) == list(range(30_000))


def test_parts_survive_messages_between_them_and_a_missing_one_is_noticed():
    one, two, three = parts_of(LARGE)
    values = [one, b"{}", two, None, three, one, three, one, one, two, three]
    assert Joiner().join(values) == [6, 8]
    assert values == [None, b"{}", None, None, LARGE, *[None] * 5, LARGE]
    assert list(parts_of(b"x" * MESSAGE_BYTES)) == [b"x" * MESSAGE_BYTES]


@pytest.mark.parametrize("client", CLIENTS)
def test_a_topic_with_a_low_limit_gets_the_start_of_a_dead_letter(client):
    with MockCluster() as mock:
        options = {**mock.settings(client), "dead_letter_topic": mock.create("dead")}
        settings = KafkaSettings(brokers=(mock.address,), **options)
        mock.fail(PRODUCE, KafkaError.MSG_SIZE_TOO_LARGE, times=1)
        with closing(open_producer(settings, 10)) as producer, pytest.raises(TooLargeError):
            producer.send("dead", [Message(b"x")])
        mock.fail(PRODUCE, KafkaError.MSG_SIZE_TOO_LARGE, times=3)
        with closing(DeadLetters(settings, [], print)) as letters:
            letters.post(b"x" * 1000, "here", "why")
            wait_until(lambda: not letters.waiting(), "the dead letter to leave")
        (message,) = mock.read("dead")
    assert (len(message.value()), dict(message.headers())["streamd.truncated-from"]) == (
        250,
        b"1000",
    )


@pytest.mark.parametrize("client", CLIENTS)
@pytest.mark.parametrize("compression", ["none", "gzip"])
def test_the_chosen_codec_and_the_options_reach_the_wire(broker, client, compression):
    name, value = broker.create(new_topic()), json.dumps({"text": "abc" * 100}).encode()
    with Gateway(broker) as gateway:
        settings = KafkaSettings(
            brokers=(gateway.address,),
            client=client,
            compression=compression,
            options={"client": {"id": "desk-7"}},
        )
        with closing(open_producer(settings, 30)) as producer:
            producer.send(name, [Message(value)])
    (request,) = (it for it in gateway.requests if it[4:6] == PRODUCE.to_bytes(2))
    assert b"desk-7" in request
    assert (value in request, b"\x1f\x8b\x08" in request) == (
        compression == "none",
        compression == "gzip",
    )
    assert broker.read(name)[0].value() == value


@pytest.mark.parametrize("client", CLIENTS)
def test_an_unknown_option_is_named(broker, client):
    settings = KafkaSettings(brokers=(broker.address,), client=client, options={"colour": "red"})
    with pytest.raises(InputError, match=r"kafka\.options.*colour"):
        open_producer(settings, 1)


def test_options_cannot_undo_exact_counting_and_are_not_shown():
    with pytest.raises(ValueError, match="auto_offset_reset"):
        KafkaSettings(options={"auto_offset_reset": "latest"})
    assert "hunter2" not in repr(KafkaSettings(options={"sasl.password": "hunter2"}))
