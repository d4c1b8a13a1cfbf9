"""The real daemon with Debian's Prometheus and Alertmanager, and the files of deploy/."""

import json
import re
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import pytest

from tests.support.broker import Broker
from tests.support.daemon import Daemon
from tests.support.monitoring import DEPLOY, Alertmanager, Prometheus
from tests.support.receiver import Receiver
from tests.support.topics import START

RING = ["ann", "bob", "cy", "di", "ed"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Alertmanager starts only after a finding has failed to reach it."""
    folder = tmp_path_factory.mktemp("monitoring")
    with ExitStack() as stack:
        broker, people = stack.enter_context(Broker(folder)), stack.enter_context(Receiver())
        alertmanager = stack.enter_context(Alertmanager(folder / "alertmanager"))
        prometheus = stack.enter_context(Prometheus(folder / "prometheus"))
        stream = "--brokers", broker.address, "--topic", broker.create("payments")
        settings = {"alerts.alertmanager": alertmanager.url, "window": "1h"}
        daemon = stack.enter_context(Daemon(folder, "run", *stream, settings=settings))
        prometheus.start(daemon.port, alertmanager)
        laps = [payment(RING[n % 5], RING[(n + 1) % 5], START + n) for n in range(15)]
        broker.send("payments", laps)
        daemon.wait_for_metric("streamd_alert_delivery_failures_total", 1, sink="alertmanager")
        daemon.kill()
        alertmanager.start(people.url)
        daemon.start()
        yield SimpleNamespace(broker=broker, people=people, prometheus=prometheus, daemon=daemon)


def payment(source, target, time):
    return json.dumps({"source": source, "target": target, "weight": 10, "time": time}).encode()


def notification(site, receiver, status, name):
    """The first such alert that Alertmanager has passed on."""

    def passed_on():
        requests = [it for it in site.people.requests if it.path == f"/{receiver}"]
        alerts = [alert for it in requests for alert in json.loads(it.body)["alerts"]]
        return [it for it in alerts if (it["status"], it["labels"]["alertname"]) == (status, name)]

    return site.daemon.wait_for(passed_on, f"{name} {status} for the {receiver}")[0]


def test_a_finding_raised_while_alertmanager_was_down_arrives_and_resolves(site):
    firing = notification(site, "investigators", "firing", "community_formed")
    assert firing["annotations"]["members"] == ", ".join(RING)
    assert firing["generatorURL"].startswith(site.daemon.url)
    hours = range(1, 8)
    site.broker.send("payments", [payment(f"x{n}", f"y{n}", START + 1800 * n) for n in hours])
    resolved = notification(site, "investigators", "resolved", "community_formed")
    assert resolved["fingerprint"] == firing["fingerprint"]


def test_each_metric_named_in_deploy_or_the_runbook_is_scraped(site):
    files = [*DEPLOY.rglob("*.*"), DEPLOY.parent / "docs" / "runbook.md"]
    text = "".join(file.read_text() for file in files)
    named = set(re.findall(r"\b(?:streamd|process)_[a-z_]+", text))
    assert len(named) > 30

    def scraped():
        return {it["metric"]["__name__"] for it in site.prometheus.query('{job="streamd"}')}

    site.daemon.wait_for(lambda: site.prometheus.query("streamd_recomputes_total > 0"), "a scrape")
    assert named - scraped() == set()


def test_each_query_of_the_grafana_dashboard_gives_data(site):
    dashboard = json.loads((DEPLOY / "grafana/dashboards/streamd.json").read_text())
    for panel in dashboard["panels"]:
        for target in panel["targets"]:
            query = target["expr"].replace("$instance", ".+").replace("$__rate_interval", "1m")
            series = site.daemon.wait_for(partial(site.prometheus.query, query), query)
            assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= set(series[0]["metric"])


def test_a_shipped_rule_fires_when_the_broker_goes_away(site):
    site.broker.stop()
    try:
        alert = notification(site, "operators", "firing", "StreamdSourceDisconnected")
    finally:
        site.broker.start()
    assert alert["labels"]["instance"] == f"127.0.0.1:{site.daemon.port}"
