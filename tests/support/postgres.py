"""PostgreSQL on loopback, and Kafka Connect with Debezium's connector to it."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.apache_kafka import LOGGER, VERSION, java, run, write_properties
from tests.support.environment import free_port, missing

CONNECT = (
    f"org.apache.kafka:connect-runtime:{VERSION}",
    f"org.apache.kafka:connect-json:{VERSION}",
    "io.debezium:debezium-connector-postgres:3.3.1.Final",
    LOGGER,
)


class Postgres:
    """It refuses to run as root, so root runs it as the user that Debian's package makes."""

    def __init__(self):
        found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), shutil.which("initdb")][0]
        self._programs = Path(found or missing("PostgreSQL is not installed")).parent
        self._user = "postgres" if os.geteuid() == 0 else None
        self.port = free_port()

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="streamd-postgres-"))  # that user can reach it
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run("initdb", "-D", "data", "-U", "postgres", "--auth=trust", "--no-sync")
        settings = f"-h 127.0.0.1 -p {self.port} -k '' -c wal_level=logical -c fsync=off"
        self._run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", settings)
        return self

    def __exit__(self, *_):
        self._run("pg_ctl", "stop", "-D", "data", "-m", "immediate")
        shutil.rmtree(self._folder)

    def sql(self, statements):
        """The rows that they give, as lists of text."""
        command = [
            self._programs / "psql",
            "-h",
            "127.0.0.1",
            "-p",
            str(self.port),
            "-U",
            "postgres",
        ]
        command += ["-XAtq", "-v", "ON_ERROR_STOP=1"]
        done = subprocess.run(
            command, input=statements, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr
        return [line.split("|") for line in done.stdout.splitlines()]

    def _run(self, program, *arguments):
        run([self._programs / program, *arguments], cwd=self._folder, user=self._user)


@contextmanager
def debezium(folder, cluster, database, connectors):
    """Kafka Connect with a connector for each name and its further properties.

    The folder holds its offsets, so in a new one each connector begins with a snapshot.
    """
    folder.mkdir()
    worker = {
        "bootstrap.servers": cluster.address,
        "listeners": f"http://127.0.0.1:{free_port()}",
        "key.converter": "org.apache.kafka.connect.json.JsonConverter",
        "value.converter": "org.apache.kafka.connect.json.JsonConverter",
        "offset.storage.file.filename": folder / "offsets",
        "plugin.discovery": "service_load",  # it starts sooner than by scanning every class
    }
    files = [write_properties(folder / "worker.properties", worker)]
    for name, more in connectors.items():
        properties = {
            "name": name,
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "plugin.name": "pgoutput",
            "database.hostname": "127.0.0.1",
            "database.port": database.port,
            "database.user": "postgres",
            "database.dbname": "postgres",
            "topic.prefix": name,
            "slot.name": name,
            **more,
        }
        files.append(write_properties(folder / f"{name}.properties", properties))
    command = java(CONNECT, "org.apache.kafka.connect.cli.ConnectStandalone", *files)
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.kill()
        process.wait()
