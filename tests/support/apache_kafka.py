"""Apache Kafka on loopback, fetched through Maven. Java is a tool of the tests alone."""

import base64
import os
import shutil
import subprocess
import uuid
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from tests.support.cluster import PATIENCE_SECONDS, Cluster, wait_until
from tests.support.environment import fetched, free_port, listens, program

VERSION = "4.1.1"
LOGGER = "org.slf4j:slf4j-simple:1.7.36"
BROKER = (f"org.apache.kafka:kafka_2.13:{VERSION}", LOGGER)

# A test's JVM lives for seconds, so the optimising compiler and a parallel collector only cost.
QUICK_START = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-Xmx512m")

_COPY_DEPENDENCIES = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"


def has_java():
    return bool(shutil.which("java") and shutil.which("mvn"))


def class_path(*artifacts):
    """The Java class path of Maven artifacts ("group:name:version") and all that they need."""
    return str(fetched(artifacts, _fetch) / "*")


def java(artifacts, main_class, *arguments, flags=QUICK_START):
    """The command that runs a class. With `LOGGER` among the artifacts, it logs its warnings."""
    quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
    path = class_path(*artifacts)
    return [program("java"), quiet, *flags, "-cp", path, main_class, *map(str, arguments)]


def run(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def write_properties(path, properties):
    path.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
    return path


def _fetch(artifacts, folder):
    entry = "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>"
    entries = "".join(entry.format(*name.split(":")) + "</dependency>" for name in artifacts)
    (folder / "pom.xml").write_text(
        "<project><modelVersion>4.0.0</modelVersion><groupId>streamd</groupId>"
        "<artifactId>tests</artifactId><version>0</version>"
        f"<dependencies>{entries}</dependencies></project>"
    )
    options = ["--batch-mode", "--quiet", "-DincludeScope=runtime", "-DoutputDirectory=partial"]
    environment = {"MAVEN_OPTS": " ".join(QUICK_START), **os.environ}
    run([program("mvn"), *options, _COPY_DEPENDENCIES], cwd=folder, env=environment)


class ApacheKafka(Cluster):
    """A KRaft cluster whose nodes, numbered from 0, are each a broker and a controller.

    `properties` go into every node's server.properties, where "listeners" adds to the plain one.
    A topic has a replica on each node.
    """

    def __init__(self, folder, nodes=1, properties=None, flags=QUICK_START):
        self._folder = Path(folder)
        self._flags = flags
        self._ports = [free_port() for _ in range(nodes)]
        self._controller_ports = [free_port() for _ in range(nodes)]
        self._properties = properties or {}
        self.processes = {}
        super().__init__(",".join(f"127.0.0.1:{port}" for port in self._ports))

    def __enter__(self):
        nodes = range(len(self._ports))
        cluster_id = base64.urlsafe_b64encode(b"\1" + uuid.uuid4().bytes[1:]).decode().rstrip("=")
        for node in nodes:
            file = self._configure(node)
            run(java(BROKER, "kafka.tools.StorageTool", "format", "-t", cluster_id, "-c", file))
        try:
            self.start(*nodes)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in list(self.processes):
            self.kill(node)

    def start(self, *nodes):
        for node in nodes:
            folder = self._folder / f"node-{node}"
            command = java(BROKER, "kafka.Kafka", folder / "server.properties", flags=self._flags)
            with (folder / "broker.log").open("ab") as log:
                self.processes[node] = subprocess.Popen(command, stdout=log, stderr=log)
        for node in nodes:
            wait_until(lambda node=node: self._serves(node), f"broker {node}")

    def stop(self, node=0):
        """An orderly shutdown, in which the broker first hands its partitions to the others."""
        process = self.processes.pop(node)
        process.terminate()
        process.wait(PATIENCE_SECONDS)

    def kill(self, node=0):
        process = self.processes.pop(node)
        process.kill()
        process.wait()

    def wait_until_in_sync(self, topic):
        """Until every node holds all of the topic, so that any one may go."""

        def is_in_sync():
            return all(len(it.isrs) == len(self._ports) for it in self.described(topic).values())

        wait_until(is_in_sync, "the replicas")

    def segments(self, topic, node=0):
        """The files that hold the first partition's messages."""
        return sorted((self._folder / f"node-{node}" / "data" / f"{topic}-0").glob("*.log"))

    def _serves(self, node):
        log = self._folder / f"node-{node}" / "broker.log"
        assert self.processes[node].poll() is None, log.read_text()
        if not listens(self._ports[node]):
            return False
        admin = AdminClient(self.options(**{"bootstrap.servers": f"127.0.0.1:{self._ports[node]}"}))
        try:
            return node in admin.list_topics(timeout=5).brokers
        except KafkaException:
            return False

    def _configure(self, node):
        folder = self._folder / f"node-{node}"
        folder.mkdir(parents=True)
        replicas = len(self._ports)
        voters = (f"{n}@127.0.0.1:{port}" for n, port in enumerate(self._controller_ports))
        properties = {
            "process.roles": "broker,controller",
            "node.id": node,
            "log.dirs": folder / "data",
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": ",".join(voters),
            "default.replication.factor": replicas,
            "min.insync.replicas": replicas // 2 + 1,
            "offsets.topic.replication.factor": replicas,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": replicas,
            "transaction.state.log.min.isr": replicas // 2 + 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "log.retention.ms": -1,  # tests stamp their messages with times of years ago
            "log.index.size.max.bytes": 2**16,
            "log.cleaner.dedupe.buffer.size": 2**22,
            **self._properties,
        }
        plain = f"PLAINTEXT://127.0.0.1:{self._ports[node]}"
        controller = f"CONTROLLER://127.0.0.1:{self._controller_ports[node]}"
        listeners = filter(None, (plain, controller, self._properties.get("listeners")))
        properties["listeners"] = ",".join(listeners)
        return write_properties(folder / "server.properties", properties)
