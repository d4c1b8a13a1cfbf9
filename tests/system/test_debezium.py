"""PostgreSQL to Debezium to Apache Kafka to the daemon, as docs/debezium.md sets them up."""

from contextlib import ExitStack

import pytest

from streamd.state.folder import CHECKPOINT
from tests.support.apache_kafka import ApacheKafka
from tests.support.daemon import Daemon, eventually
from tests.support.postgres import Postgres, debezium
from tests.support.states import saved_transfers

UNWRAP = {
    "transforms": "unwrap",
    "transforms.unwrap.type": "io.debezium.transforms.ExtractNewRecordState",
}
NO_SCHEMAS = {
    **{
        f"{part}.converter": "org.apache.kafka.connect.json.JsonConverter"
        for part in ("key", "value")
    },
    **{f"{part}.converter.schemas.enable": "false" for part in ("key", "value")},
    "decimal.handling.mode": "string",
}
CONNECTORS = {
    "defaults": {},
    "unwrapped": UNWRAP,
    "rewritten": UNWRAP
    | NO_SCHEMAS
    | {"transforms.unwrap.delete.tombstone.handling.mode": "rewrite"},
}
TABLES = """
CREATE TABLE payments (
    id bigserial PRIMARY KEY, payer text NOT NULL, payee text NOT NULL,
    amount numeric(12, 2) NOT NULL, status text NOT NULL, created_at timestamp NOT NULL);
CREATE TABLE bookings (
    branch text, number int, from_account int NOT NULL, to_account int NOT NULL,
    amount numeric NOT NULL, booking_date date NOT NULL, PRIMARY KEY (branch, number));
CREATE PUBLICATION dbz_publication FOR TABLE payments, bookings;
"""
INSERTS = """
INSERT INTO payments (payer, payee, amount, status, created_at)
SELECT 'ann', 'shop' || n % 7, n * 7919 % 1700000 / 100.0, 'completed',
    date_trunc('second', now() AT TIME ZONE 'UTC') - n * interval '1.25 s'
FROM generate_series({first}, {first} + 199) AS n;
INSERT INTO bookings
SELECT 'branch' || n % 2, n / 2, 1000, 2000 + n % 5, n / 8.0, (now() AT TIME ZONE 'UTC')::date
FROM generate_series({first}, {first} + 49) AS n;
"""
UPDATES = """
UPDATE payments SET amount = amount + 0.01 WHERE id % 3 = 0;
UPDATE payments SET payee = payee || '+' WHERE id % 5 = 0;
UPDATE payments SET created_at = created_at - interval '1 minute' WHERE id % 7 = 0;
UPDATE payments SET status = CASE status WHEN 'completed' THEN 'reversed' ELSE 'completed' END
WHERE id % 11 = 0;
UPDATE bookings SET amount = amount * 2, to_account = to_account + 1 WHERE number % 3 = 0;
"""
DELETES = """
DELETE FROM payments WHERE id % 4 = 0;
DELETE FROM bookings WHERE branch = 'branch1' AND number % 2 = 0;
UPDATE payments SET id = -id WHERE id % 13 = 0;
"""
PAID = """
SELECT payer, payee, amount, extract(epoch FROM created_at) FROM payments WHERE status = 'completed'
UNION ALL
SELECT from_account::text, to_account::text, amount, extract(epoch FROM booking_date) FROM bookings;
"""


def transfers_of(daemon):
    """As its last checkpoint has them, without the payments that did not go through."""
    saved = saved_transfers(daemon.state) if (daemon.state / CHECKPOINT).exists() else []
    return sorted(row[:4] for row in saved if row[0] != row[1])


def assert_graphs_equal_the_tables(daemons, database, connect_folder):
    table = sorted((a, b, float(paid), float(time)) for a, b, paid, time in database.sql(PAID))
    for name, daemon in daemons.items():
        eventually(
            lambda daemon=daemon: transfers_of(daemon) == table,
            f"the graph of {name} to equal the tables",
            explain=lambda daemon=daemon: daemon.log() + (connect_folder / "log").read_text(),
        )
        summary = daemon.json("/api/v1/summary")
        assert (summary["transfers"], summary["rejected"]) == (len(table), 0)


@pytest.mark.slow
def test_the_graph_equals_the_tables_through_changes_a_kill_and_a_second_snapshot(tmp_path):
    with ExitStack() as running:
        database = running.enter_context(Postgres())
        cluster = running.enter_context(ApacheKafka(tmp_path / "kafka"))
        database.sql(TABLES + INSERTS.format(first=1))
        daemons = {}
        for name in CONNECTORS:
            options = ["--brokers", cluster.address, "--window", "7d"]
            options += ["--set", "state.checkpoint_interval=1s"]
            for table in ("payments", "bookings"):
                options += ["--topic", cluster.create(f"{name}.public.{table}", 3)]
            daemons[name] = running.enter_context(Daemon(tmp_path / name, "run", *options))

        with debezium(tmp_path / "first", cluster, database, CONNECTORS):
            assert_graphs_equal_the_tables(daemons, database, tmp_path / "first")
            database.sql(INSERTS.format(first=201) + UPDATES)
            assert_graphs_equal_the_tables(daemons, database, tmp_path / "first")
            for daemon in daemons.values():
                daemon.kill()
            database.sql(DELETES)
            for daemon in daemons.values():
                daemon.start()
            assert_graphs_equal_the_tables(daemons, database, tmp_path / "first")

        # The slots are lost with all that they held, so only a snapshot can bring these changes.
        slots = "FROM pg_replication_slots"
        eventually(lambda: not database.sql(f"SELECT 1 {slots} WHERE active"), "idle slots")
        database.sql(f"SELECT pg_drop_replication_slot(slot_name) {slots};")
        database.sql(UPDATES + INSERTS.format(first=401))
        with debezium(tmp_path / "second", cluster, database, CONNECTORS):
            assert_graphs_equal_the_tables(daemons, database, tmp_path / "second")
        assert all(daemon.json("/api/v1/summary")["duplicates"] for daemon in daemons.values())
