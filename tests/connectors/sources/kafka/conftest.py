import pytest

from connectors.sources.kafka import reader
from tests.support.broker import CLIENTS, any_broker, new_topic


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with any_broker(tmp_path_factory.mktemp("broker")) as cluster:
        yield cluster


@pytest.fixture
def topic(cluster):
    return cluster.create(new_topic())


@pytest.fixture(params=CLIENTS)
def client(request):
    return request.param


@pytest.fixture(autouse=True)
def frequent_refreshes(monkeypatch):
    monkeypatch.setattr(reader, "_REFRESH_SECONDS", 0.2)
