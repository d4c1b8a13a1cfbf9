"""librdkafka's mock cluster on loopback, for the faults that the test broker cannot have."""

import ctypes
from pathlib import Path

import confluent_kafka

from tests.support.broker import Cluster

PRODUCE, FETCH, OFFSET_COMMIT, FIND_COORDINATOR = 0, 1, 8, 10  # requests

_SITE = Path(confluent_kafka.__file__).parents[1]
_native = ctypes.CDLL(str(next(_SITE.glob("confluent_kafka*/**/librdkafka*"))))
for _name in ("new", "conf_new", "mock_cluster_new"):
    getattr(_native, f"rd_kafka_{_name}").restype = ctypes.c_void_p
_native.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p


class MockCluster(Cluster):
    """Brokers are numbered from 1. Partition `n` starts with broker `n + 1` as its leader."""

    def __init__(self, brokers=1):
        config, errors = (
            ctypes.c_void_p(_native.rd_kafka_conf_new()),
            ctypes.create_string_buffer(512),
        )
        _native.rd_kafka_conf_set(config, b"log_level", b"0", errors, ctypes.c_size_t(512))
        self._client = ctypes.c_void_p(
            _native.rd_kafka_new(0, config, errors, ctypes.c_size_t(512))
        )
        self._mock = ctypes.c_void_p(_native.rd_kafka_mock_cluster_new(self._client, brokers))
        self._brokers = brokers
        # A later version's answer names the new leader, and the mock crashes where there is none.
        _native.rd_kafka_mock_set_apiversion(self._mock, FETCH, 0, 11)
        super().__init__(
            _native.rd_kafka_mock_cluster_bootstraps(self._mock).decode().split(",")[0]
        )

    def __exit__(self, *_):
        _native.rd_kafka_mock_cluster_destroy(self._mock)
        _native.rd_kafka_destroy(self._client)

    def settings(self, client):
        """Those that a client needs with it."""
        return {
            "client": client,
            "options": {"api_version": (2, 3)} if client != "confluent" else {},
        }

    def create(self, topic, partitions=1):
        _native.rd_kafka_mock_topic_create(self._mock, topic.encode(), partitions, 1)
        for number in range(partitions):
            self.lead(topic, number, number % self._brokers + 1)
        return topic

    def lead(self, topic, partition, broker):
        """-1 leaves the partition without a leader."""
        _native.rd_kafka_mock_partition_set_leader(self._mock, topic.encode(), partition, broker)

    def cut_off(self, broker):
        _native.rd_kafka_mock_broker_set_down(self._mock, broker)

    def fail(self, request, code, times=10_000):
        """Answer the next requests of a kind with an error."""
        codes = (ctypes.c_int * times)(*[code] * times)
        count = ctypes.c_size_t(times)
        _native.rd_kafka_mock_push_request_errors_array(self._mock, request, count, codes)
