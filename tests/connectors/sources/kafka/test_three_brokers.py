"""Three Apache Kafka brokers, which fail while each client writes and reads."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import pytest

from connectors.brokers import open_producer
from connectors.brokers.interface import Message
from connectors.brokers.settings import KafkaSettings
from tests.support.apache_kafka import ApacheKafka
from tests.support.broker import PATIENCE_SECONDS, new_topic
from tests.support.topics import Following, events

pytestmark = pytest.mark.slow

BURST = 90


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ApacheKafka(tmp_path_factory.mktemp("kafka"), nodes=3) as cluster:
        yield cluster


@pytest.fixture
def topic(cluster):
    cluster.start(*{0, 1, 2} - cluster.processes.keys())
    topic = cluster.create(new_topic(), 3)
    cluster.wait_until_in_sync(topic)
    return topic


@pytest.fixture
def frequent_refreshes():
    """Not here: the reader keeps the pace that users get."""


@contextmanager
def traffic(cluster, topic, client):
    """Gives a function that waits for more to be written and read.

    At the end, what was read must be what was written, each event once.
    """
    settings = KafkaSettings(tuple(cluster.address.split(",")), client=client)
    stopping, sent = threading.Event(), []

    def write():
        with closing(open_producer(settings, PATIENCE_SECONDS)) as producer:
            while not stopping.wait(0.05):
                numbers = range(len(sent), len(sent) + BURST)
                values = zip(numbers, events(numbers), strict=True)
                producer.send(topic, [Message(value, None, n % 3) for n, value in values])
                sent.extend(numbers)

    def flows():
        count = len(sent) + 5 * BURST
        following.until(lambda: len(following.numbers) > count or writing.done(), "more events")

    with ExitStack() as stack:
        following = stack.enter_context(Following(cluster, topic, client=client))
        writing = stack.enter_context(ThreadPoolExecutor(1)).submit(write)
        stack.callback(stopping.set)
        flows()
        yield flows
        flows()
        stopping.set()
        writing.result()
        assert sorted(following.read(len(sent))) == sent
        following.until(lambda: not following.source.problem, "readiness")
        assert (following.rejects, following.source.lost_messages) == ([], 0)


def test_nothing_is_lost_or_doubled_when_a_leader_is_killed(cluster, topic, client):
    with traffic(cluster, topic, client) as flows:
        for _ in range(2):
            leader = cluster.described(topic)[0].leader
            cluster.kill(leader)
            flows()
            assert cluster.described(topic)[0].leader not in (leader, -1)
            cluster.start(leader)
            cluster.wait_until_in_sync(topic)


def test_nothing_is_lost_or_doubled_in_a_rolling_restart(cluster, topic, client):
    with traffic(cluster, topic, client) as flows:
        for node in range(3):
            cluster.stop(node)
            flows()
            cluster.start(node)
            cluster.wait_until_in_sync(topic)


def test_a_start_just_after_the_first_broker_died_reads_all_in_order(cluster, topic, client):
    cluster.send(topic, events(range(300)))
    with Following(cluster, topic, client=client) as following:
        following.read(300)
        position = following.source.position()
    cluster.send(topic, events(range(300, 600)))
    cluster.kill(0)
    with Following(cluster, topic, client=client, position=position) as following:
        assert following.read(300) == list(range(300, 600))
