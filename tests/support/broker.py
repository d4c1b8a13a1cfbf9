"""The broker that tests and benchmarks share: Apache Kafka, or a small one where Java is absent."""

import atexit
import os
import subprocess
import tempfile
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

from tests.support.apache_kafka import VERSION, ApacheKafka, has_java
from tests.support.cluster import CLIENTS, PATIENCE_SECONDS, Cluster, new_topic, wait_until
from tests.support.environment import free_port, listens

__all__ = ["CLIENTS", "PATIENCE_SECONDS", "Cluster", "new_topic", "wait_until"]

_ADDRESS = "TEST_KAFKA_BROKERS"


def any_broker(folder):
    """The shared cluster, or else a new small `Broker`. Tests must not stop it."""
    address = shared_address()
    return Cluster(address) if address else Broker(folder)


def shared_address():
    """The cluster named in TEST_KAFKA_BROKERS, or else an Apache Kafka that lasts as long as this
    process and that the processes it starts inherit. None without Java, except in CI."""
    if not os.environ.get(_ADDRESS) and (has_java() or os.environ.get("CI")):
        stack = ExitStack()
        atexit.register(stack.close)
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="streamd-kafka-"))
        os.environ[_ADDRESS] = stack.enter_context(ApacheKafka(folder)).address
    return os.environ.get(_ADDRESS)


def which_broker():
    if os.environ.get(_ADDRESS):
        return f"the cluster at {os.environ[_ADDRESS]}"
    if has_java():
        return f"Apache Kafka {VERSION}"
    return "the small broker noida-db, since Apache Kafka needs Java and Maven"


class Broker(Cluster):
    """noida-db on a loopback port. It keeps its messages through `stop` and `start`."""

    def __init__(self, folder):
        self._port = free_port()
        self._folder = Path(folder)
        self.process = None
        super().__init__(f"127.0.0.1:{self._port}")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def start(self):
        # The console script is only a wrapper, which a signal would not get past.
        program = Path(find_spec("noida_db").origin).with_name("noida-db")
        self._folder.mkdir(parents=True, exist_ok=True)
        address = ["--host", "127.0.0.1", "--kafka-port", str(self._port)]
        with (self._folder / "broker.log").open("ab") as log:
            self.process = subprocess.Popen(
                [
                    program,
                    "start",
                    "--only",
                    "kafka",
                    *address,
                    "--data-dir",
                    self._folder / "data",
                ],
                stdout=log,
                stderr=log,
            )
        wait_until(self._listens, "the broker")

    def stop(self):
        self.process.terminate()
        self.process.wait(PATIENCE_SECONDS)

    def _listens(self):
        assert self.process.poll() is None, (self._folder / "broker.log").read_text()
        return listens(self._port)
