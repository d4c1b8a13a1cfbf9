"""What can be checked of deploy/ without running it."""

import json
import re
import subprocess
import tomllib
from contextlib import closing

import pytest
import yaml

from connectors.sinks import build_sinks
from streamd.config_loader import load_config
from tests.support.daemon import eventually
from tests.support.environment import ROOT, program
from tests.support.monitoring import DEPLOY, Alertmanager
from tests.support.receiver import Receiver


def read(name):
    return yaml.safe_load((DEPLOY / name).read_text())


@pytest.mark.parametrize(
    "command",
    [
        "promtool check config prometheus/prometheus.yml prometheus/compose.yml",
        "promtool test rules prometheus/rules_test.yml",
        "amtool check-config alertmanager/alertmanager.yml",
    ],
)
def test_the_tools_accept_their_files(command):
    name, *arguments = command.split()
    result = subprocess.run([program(name), *arguments], cwd=DEPLOY, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_each_alert_has_a_unit_test_and_a_runbook_entry():
    (group,) = read("prometheus/rules.yml")["groups"]
    names = [rule["alert"] for rule in group["rules"]]
    cases = [
        it for test in read("prometheus/rules_test.yml")["tests"] for it in test["alert_rule_test"]
    ]
    assert [case["alertname"] for case in cases if case["exp_alerts"]] == names
    assert re.findall(r"^## (\w+)$", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE) == names
    links = [rule["annotations"]["runbook"] for rule in group["rules"]]
    assert links == [f"docs/runbook.md#{name.lower()}" for name in names]


def test_the_settings_of_the_image_compose_and_kubernetes_are_valid():
    image = dict(re.findall(r"(STREAMD_\w+)=(\S+)", (DEPLOY / "Dockerfile").read_text()))
    services = read("compose.yaml")["services"]
    compose = load_config(environment=image | services["streamd"]["environment"])
    assert (
        compose.kafka.brokers[0] in services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    )

    kubernetes = load_config(DEPLOY / "kubernetes/streamd.toml", environment=image)
    (container,) = read("kubernetes/statefulset.yaml")["spec"]["template"]["spec"]["containers"]
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    assert kubernetes.state.directory.startswith(mounts["state"])
    assert kubernetes.server.token_file.startswith(mounts["secrets"])
    assert kubernetes.server.address()[1] == container["ports"][0]["containerPort"]
    assert kubernetes.dashboard.url == "http://localhost:9464"
    assert compose.dashboard.url.startswith("http://127.0.0.1")


def test_the_image_is_built_from_the_versions_that_were_tested():
    recipe = (DEPLOY / "Dockerfile").read_text()
    assert re.search(r"pip install .*-c constraints.txt", recipe)
    copied = {
        name for line in re.findall(r"(?m)^COPY (\w.*) \S+$", recipe) for name in line.split()
    }
    allowed = re.findall(r"(?m)^!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text())
    assert "constraints.txt" in copied == set(allowed)


def test_the_image_has_every_extra_that_a_source_can_ask_for():
    installed = re.search(r'"\.\[(.*)\]"', (DEPLOY / "Dockerfile").read_text())[1].split(",")
    code = "".join(file.read_text() for file in (ROOT / "connectors").rglob("*.py"))
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert set(installed) == {name for name in extras if f"[{name}]" in code}


@pytest.mark.parametrize("unit", ["streamd", "streamd-produce"])
def test_each_unit_offers_a_login_to_a_node_that_its_sandbox_allows(unit):
    text = (DEPLOY / f"systemd/{unit}.service").read_text()
    offered = dict(re.findall(r"(?m)^# Environment=(STREAMD_NODE_\w+)=(\S+)", text))
    cookie = {"STREAMD_NODE_COOKIE_FILE": offered.pop("STREAMD_NODE_COOKIE_FILE")}
    assert load_config(environment=cookie).node.cookie_file == "/run/bitcoind/cookie"
    by_password = load_config(environment=offered | {"STREAMD_NODE_USERNAME": "me"})
    assert by_password.node.password_file == "%d/node-password"


def test_the_slack_message_has_each_sentence_as_text_and_its_link(tmp_path):
    summaries = {"a": "Money went round ann & bob.", "b": "<!channel> was paid."}
    common = {"name": "round_trip", "severity": "critical", "time": 1.7e9}
    with Receiver() as slack, Alertmanager(tmp_path / "alertmanager") as alertmanager:
        slack.answer = b"ok"
        alertmanager.start(slack.url, slack=True)
        config = load_config(overrides={"alerts.alertmanager": alertmanager.url})
        with closing(*build_sinks(config.alerts, config.kafka)) as sink:
            sink.send(
                [
                    {**common, "id": id, "summary": text, "link": f"http://127.0.0.1/#/alerts/{id}"}
                    for id, text in summaries.items()
                ]
            )

        def messages():
            return [
                it.body for it in slack.requests if it.path == "/slack" and b"2 firing" in it.body
            ]

        eventually(messages, "the message")
    (message,) = json.loads(messages()[0])["attachments"]
    assert message["title"] == "round_trip: 2 firing, 0 resolved"
    assert sorted(message["text"].splitlines()) == [
        "Critical: &lt;!channel&gt; was paid. <http://127.0.0.1/#/alerts/b|Evidence>",
        "Critical: Money went round ann &amp; bob. <http://127.0.0.1/#/alerts/a|Evidence>",
    ]


def test_each_producer_reads_a_node_and_writes_the_topic_that_its_daemon_reads():
    url = {"STREAMD_NODE_URL": "http://user:password@bitcoind:8332"}
    services = read("compose.yaml")["services"]
    daemon = load_config(environment=services["streamd"]["environment"]).kafka
    assert url.keys() <= services["producer"]["environment"].keys()
    producer = load_config(environment=services["producer"]["environment"] | url).kafka
    assert (producer.brokers, producer.topics) == (daemon.brokers, daemon.topics)

    (container,) = read("kubernetes/producer.yaml")["spec"]["template"]["spec"]["containers"]
    assert [variable["name"] for variable in container["env"]] == list(url)
    assert container["args"][-1] == f"{container['volumeMounts'][0]['mountPath']}/streamd.toml"


def test_compose_mounts_files_that_exist_and_publishes_only_on_loopback():
    for service in read("compose.yaml")["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        sources = [volume.partition(":")[0] for volume in service.get("volumes", ())]
        assert all((DEPLOY / source).exists() for source in sources if source.startswith("."))
