"""Creating a topic."""

import time
from contextlib import closing, suppress
from typing import NamedTuple

from connectors.brokers import open_admin
from connectors.brokers.interface import REQUEST_SECONDS, AccessError, Admin, BrokerError
from connectors.brokers.settings import KafkaSettings


class Topic(NamedTuple):
    partitions: int
    created: bool
    keeps_everything: bool  # no message is deleted for its age


def ensure_topic(
    settings: KafkaSettings, name: str, partitions: int = -1, *, keep_everything: bool = False
) -> Topic:
    """The topic as it is, or newly created. -1 partitions is the cluster's default.

    Its retention is only looked at with `keep_everything`, as that needs a right of its own.
    """
    with closing(open_admin(settings)) as admin:
        configs = {"retention.ms": "-1"} if keep_everything else {}
        created = not admin.leaders(name) and admin.create(name, partitions, configs)
        count, keeps = _await_partitions(admin, name), created and keep_everything
        if keep_everything and not created:
            with suppress(AccessError):
                keeps = admin.config(name, "retention.ms") == "-1"
        return Topic(count, created, keeps)


def _await_partitions(admin: Admin, name: str) -> int:
    deadline = time.monotonic() + REQUEST_SECONDS
    while not (found := admin.leaders(name)):
        if time.monotonic() > deadline:
            raise BrokerError(f'the topic "{name}" was created, but the brokers do not list it')
        time.sleep(0.05)
    return len(found)
