"""Creating a topic. This is rare and not fast in any client, so kafka-python does it for both."""

import time
from contextlib import closing
from typing import NamedTuple

from kafka import KafkaAdminClient, errors
from kafka.admin import ConfigResource

from connectors.brokers.interface import REQUEST_SECONDS, BrokerError
from connectors.brokers.kafka_python import connect, count_partitions, translated
from connectors.sources.settings import KafkaSettings


class Topic(NamedTuple):
    partitions: int
    created: bool
    keeps_everything: bool  # no message is deleted for its age


def ensure_topic(
    settings: KafkaSettings, name: str, partitions: int = -1, *, keep_everything: bool = False
) -> Topic:
    """The topic as it is, or newly created. -1 partitions is the cluster's default."""
    with closing(connect(KafkaAdminClient, settings)) as admin, translated():
        if found := count_partitions(admin, name):
            return Topic(found, False, _keeps_everything(admin, name))
        configs = {"retention.ms": "-1"} if keep_everything else {}
        try:
            admin.create_topics({name: {"num_partitions": partitions, "configs": configs}})
        except errors.TopicAlreadyExistsError:
            return Topic(_await_partitions(admin, name), False, _keeps_everything(admin, name))
        return Topic(_await_partitions(admin, name), True, keep_everything)


def _await_partitions(admin: KafkaAdminClient, name: str) -> int:
    deadline = time.monotonic() + REQUEST_SECONDS
    while not (found := count_partitions(admin, name)):
        if time.monotonic() > deadline:
            raise BrokerError(f'the topic "{name}" was created, but the brokers do not list it')
        time.sleep(0.05)
    return found


def _keeps_everything(admin: KafkaAdminClient, name: str) -> bool:
    asked = ConfigResource("topic", name, ["retention.ms"])
    configs = admin.describe_configs([asked], config_filter="all")["topic"][name]
    return configs.get("retention.ms", {}).get("value") == "-1"
