import json
import time

import pytest

from tests.support.broker import CLIENTS, any_broker, new_topic
from tests.support.environment import run_streamd
from tests.support.topics import START, Following


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with any_broker(tmp_path_factory.mktemp("broker")) as cluster:
        yield cluster


@pytest.fixture
def log(tmp_path):
    """Payments 0 to 99, ten a second, with the later seconds first."""
    numbers = sorted(range(100), key=lambda n: -(n // 10))
    rows = "".join(f"a{n},b{n},{n + 1},{START + n // 10}\n" for n in numbers)
    (tmp_path / "log.csv").write_text(f"from,to,amount,timestamp\n{rows}")
    return tmp_path / "log.csv"


def produce(cluster, topic, *arguments, **options):
    return run_streamd(
        "produce", "--brokers", cluster.address, "--topic", topic, *arguments, **options
    )


@pytest.mark.parametrize("client", CLIENTS)
def test_a_log_goes_to_a_new_topic_and_comes_back_in_time_order(cluster, log, client):
    topic = new_topic()
    result = produce(cluster, topic, log, "--partitions", 3, f"--set=kafka.client={client}")
    assert result.stdout == f"sent 100 messages to {topic}\n"
    assert cluster.partitions(topic) == 3
    for message in cluster.read(topic):
        assert message.timestamp()[1] == 1000 * json.loads(message.value())["time"]
    with Following(cluster, topic) as following:
        assert following.read(100) == list(range(100))
    cluster.delete(topic)


def test_old_events_are_stamped_now_where_retention_would_delete_them(cluster, log):
    topic, before = cluster.create(new_topic(), **{"retention.ms": "3600000"}), time.time()
    assert "keeps its 1 partition" in produce(cluster, topic, log, "--partitions", 3).stderr
    assert min(message.timestamp()[1] for message in cluster.read(topic)) >= 1000 * before


def test_a_missing_file_creates_no_topic(cluster, tmp_path):
    topic = new_topic()
    assert "absent.csv" in produce(cluster, topic, tmp_path / "absent.csv", status=2).stderr
    assert cluster.partitions(topic) == 0
