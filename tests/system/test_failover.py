"""The main job, whole: a log, through three Apache Kafka brokers and the daemon, to Alertmanager,
while the daemon and a leading broker are killed."""

import json
from contextlib import ExitStack

from connectors.formats.messages import encoded
from connectors.sources.synthetic.source import SyntheticSource
from tests.support.apache_kafka import ApacheKafka
from tests.support.broker import new_topic
from tests.support.daemon import Daemon
from tests.support.environment import DATA, run_streamd
from tests.support.monitoring import Alertmanager
from tests.support.receiver import Receiver
from tests.support.states import saved_transfers

MAINNET = DATA / "bitcoin/esplora/mainnet_8131.jsonl.gz"
TOTALS = ("events", "rejected", "duplicates", "nodes", "edges", "transfers", "weight")
QUICK_ELECTIONS = {"broker.heartbeat.interval.ms": 500, "broker.session.timeout.ms": 4000}
# By default a pause closes the tick, and the findings are then those of shorter ticks.
PATIENT = {"kafka.idle_seconds": 600, "daemon.quiet": "10m"}


def transactions(folder):
    """The mainnet file, or without it a synthetic stream in the same format."""
    if MAINNET.exists():
        return MAINNET
    stream = SyntheticSource(transactions=4000, per_second=20, hop_seconds=2, group_seconds=30)
    (folder / "log.jsonl").write_bytes(b"\n".join(it for each in stream for it in encoded(each)))
    return folder / "log.jsonl"


def produced(cluster, log):
    """The values that `streamd produce` writes, in its order."""
    topic = new_topic()
    run_streamd("produce", log, "--brokers", cluster.address, "--topic", topic)
    return [message.value() for message in cluster.read(topic)]


def lines(path):
    return list(map(json.loads, path.read_text().splitlines()))


def alerts_in(records):
    """Those on the whole graph are left out: the daemon recomputes by the wall clock too."""
    fields = ("name", "severity", "status", "summary", "members")
    return {it["id"]: [it[field] for field in fields] for it in records if it["case"]}


def money_in(communities):
    """The flows, and the groups in which money goes round.

    The others are looser, and an idle daemon goes on walking where a replay has finished.
    """
    moving = (it for it in communities if it["sources"] or it["circulates"])
    return sorted((it["members"], it["shape"], it["transfers"]) for it in moving)


def paged(people):
    calls = (json.loads(it.body) for it in people.requests if it.path == "/investigators")
    return {alert["labels"]["finding"] for call in calls for alert in call["alerts"]}


def test_kills_of_the_daemon_and_of_a_leader_leave_the_graph_and_findings_of_a_replay(tmp_path):
    log, replay = transactions(tmp_path), tmp_path / "replay"
    run_streamd("replay", log, "--out", replay)
    with ExitStack() as stack:
        cluster = stack.enter_context(ApacheKafka(tmp_path / "kafka", 3, QUICK_ELECTIONS))
        people = stack.enter_context(Receiver())
        alertmanager = stack.enter_context(Alertmanager(tmp_path / "alertmanager"))
        alertmanager.start(people.url)
        values, topic = produced(cluster, log), cluster.create("payments", 3)
        cluster.wait_until_in_sync(topic)
        settings = {"alerts.alertmanager": alertmanager.url, "daemon.alerts_per_minute": 0}
        settings |= {"state.checkpoint_interval": "1s"}
        stream = "--brokers", cluster.address, "--topic", topic
        daemon = Daemon(tmp_path, "run", *stream, settings=settings | PATIENT)
        stack.enter_context(daemon)

        # The daemon would read the whole log before a signal could arrive, so it comes in parts.
        first, second = (int(len(values) * share) // 3 * 3 for share in (0.45, 0.75))
        cluster.send(topic, values[:first])
        daemon.wait_for_metric("streamd_events_total", 1)
        daemon.kill()
        daemon.start()
        daemon.wait_for_metric("streamd_events_total", 1)
        cluster.kill(cluster.described(topic)[0].leader)
        cluster.send(topic, values[first:second])
        daemon.wait_for_metric("streamd_events_total", first + 1)
        cluster.send(topic, values[second:])
        daemon.kill()
        daemon.command = daemon.command[: -len(PATIENT)]
        daemon.start()
        daemon.wait_for_metric("streamd_events_total", len(values))
        expected = alerts_in(lines(replay / "alerts.jsonl"))
        pages = {id for id, (_, severity, *_) in expected.items() if severity != "info"}
        daemon.wait_for(lambda: paged(people) >= pages, "the pages")

        def listed(route):
            return daemon.json(f"/api/v1/{route}?limit=500")["items"]

        daemon.wait_for(lambda: alerts_in(listed("alerts")) == expected, "the replay's alerts")
        summary, communities = daemon.json("/api/v1/summary"), listed("communities")
        assert daemon.stop() == 0

    replayed = json.loads((replay / "summary.json").read_text())
    assert [summary[key] for key in TOTALS] == [replayed[key] for key in TOTALS]
    assert saved_transfers(daemon.state) == saved_transfers(replay / "state")
    assert money_in(communities) == money_in(lines(replay / "communities.jsonl"))
    assert paged(people) == pages != set()
