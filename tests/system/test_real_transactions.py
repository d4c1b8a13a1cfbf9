"""Real Bitcoin transactions through Kafka and the real daemon."""

import json
import subprocess

from tests.support.broker import any_broker, new_topic
from tests.support.daemon import Daemon
from tests.support.environment import data_file, program, run_streamd
from tests.support.states import saved_transfers

TOTALS = ("events", "rejected", "duplicates", "nodes", "edges", "transfers", "weight")


def test_a_daemon_stopped_half_way_ends_with_the_graph_of_a_replay(tmp_path):
    log = data_file("bitcoin/esplora/mainnet_8131.jsonl.gz")
    run_streamd("replay", log, "--out", tmp_path / "replay")
    with any_broker(tmp_path / "broker") as cluster:
        # The daemon would read all of it before a signal could arrive, so it is fed in halves.
        whole, topic = new_topic(), cluster.create(new_topic(), 3)
        run_streamd(
            "produce", log, "--brokers", cluster.address, "--topic", whole, "--partitions", 3
        )
        messages = sorted(cluster.read(whole), key=lambda it: (it.offset(), it.partition()))
        values = [message.value() for message in messages]
        cluster.delete(whole)
        cluster.send(topic, values[:4065])
        with Daemon(tmp_path, "run", "--brokers", cluster.address, "--topic", topic) as daemon:
            daemon.wait_for_metric("streamd_events_total", 4065)
            assert daemon.stop() == 0
            cluster.send(topic, values[4065:])
            daemon.start()
            daemon.wait_for_metric("streamd_events_total", 8131)
            daemon.wait_for(lambda: daemon.json("/api/v1/communities")["items"], "communities")
            daemon.wait_for(lambda: daemon.json("/api/v1/centrality")["items"], "centrality")
            summary, metrics = daemon.json("/api/v1/summary"), daemon.get("/metrics").text
            assert daemon.metric("streamd_events_total") == 8131
            assert daemon.stop() == 0
        assert sum(cluster.committed("streamd", topic, number) for number in range(3)) == 8131

    check = [program("promtool"), "check", "metrics"]
    checked = subprocess.run(check, input=metrics, text=True, capture_output=True, check=False)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    replayed = json.loads((tmp_path / "replay" / "summary.json").read_text())
    assert [summary[key] for key in TOTALS] == [replayed[key] for key in TOTALS]
    assert saved_transfers(daemon.state) == saved_transfers(tmp_path / "replay" / "state")
