"""A plain client with which tests and benchmarks fill, read and change a Kafka cluster."""

import logging
import time
import uuid
from contextlib import closing

import confluent_kafka
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

CLIENTS = ("kafka-python", "confluent")
PATIENCE_SECONDS = 90


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def new_topic():
    return f"test-{uuid.uuid4().hex[:12]}"


class Cluster:
    def __init__(self, address):
        self.address = address
        self._created = set()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for topic in list(self._created):
            self.delete(topic)

    def options(self, **more):
        quiet = logging.Logger("test-client")
        quiet.addHandler(logging.NullHandler())
        return {"bootstrap.servers": self.address, "logger": quiet, **more}

    def create(self, topic, partitions=1, **configs):
        self.administer("create_topics", NewTopic(topic, partitions, config=configs))
        self._created.add(topic)
        wait_until(lambda: self.partitions(topic) == partitions, "the topic")
        return topic

    def grow(self, topic, partitions):
        self.administer("create_partitions", NewPartitions(topic, partitions))
        wait_until(lambda: self.partitions(topic) == partitions, "the partitions")

    def delete(self, topic):
        self.administer("delete_topics", topic)
        self._created.discard(topic)
        wait_until(lambda: not self.partitions(topic), "the topic to go")

    def delete_before(self, topic, offset, partition=0):
        self.administer("delete_records", confluent_kafka.TopicPartition(topic, partition, offset))

    def partitions(self, topic):
        return len(self.described(topic))

    def described(self, topic):
        """Each partition's `leader`, `replicas` and `isrs` (those in sync), by its number."""
        admin = AdminClient(self.options())
        found = admin.list_topics(timeout=PATIENCE_SECONDS).topics.get(topic)
        return found.partitions if found else {}

    def bounds(self, topic, partition=0):
        """The first offset that is kept, and the next to be written."""
        with closing(self._consumer({"group.id": "tests"})) as consumer:
            asked = confluent_kafka.TopicPartition(topic, partition)
            return consumer.get_watermark_offsets(asked, PATIENCE_SECONDS)

    def send(self, topic, values, partition=None, *, keys=None, times_ms=None, codec="none"):
        """To one partition, or dealt out among all."""
        count = self.partitions(topic) if partition is None else 0
        failures = []
        options = {
            "compression.type": codec,
            "enable.idempotence": True,
            "queue.buffering.max.messages": 0,
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: failures.append(error),
        }
        producer = confluent_kafka.Producer(self.options(**options))
        producer.list_topics(topic, PATIENCE_SECONDS)  # or it looks the topic up a second later
        for index, value in enumerate(values):
            number = index % count if count else partition
            key, time_ms = keys[index] if keys else None, times_ms[index] if times_ms else 0
            producer.produce(topic, value, key, number, timestamp=time_ms)
        wait_until(lambda: not producer.flush(0.005), "the messages to be acknowledged")
        assert not failures, failures[0]

    def read(self, topic):
        """Every committed message so far, as confluent-kafka gives them."""
        unfinished = set(range(self.partitions(topic)))
        options = {"group.id": "tests", "enable.auto.commit": False, "enable.partition.eof": True}
        messages = []
        with closing(self._consumer(options)) as consumer:
            first = confluent_kafka.OFFSET_BEGINNING
            consumer.assign([confluent_kafka.TopicPartition(topic, n, first) for n in unfinished])
            while unfinished:
                message = consumer.poll(PATIENCE_SECONDS)
                if message.error():
                    assert message.error().code() == confluent_kafka.KafkaError._PARTITION_EOF
                    unfinished.discard(message.partition())
                else:
                    messages.append(message)
        return messages

    def committed(self, group, topic, partition=0):
        with closing(self._consumer({"group.id": group})) as consumer:
            asked = confluent_kafka.TopicPartition(topic, partition)
            return consumer.committed([asked], PATIENCE_SECONDS)[0].offset

    def _consumer(self, options):
        return confluent_kafka.Consumer(self.options(**options, **{"fetch.wait.max.ms": 10}))

    def administer(self, request, argument):
        admin = AdminClient(self.options())
        for future in getattr(admin, request)([argument]).values():
            future.result(PATIENCE_SECONDS)
