"""What can be checked of deploy/ without running it."""

import re
import subprocess

import pytest
import yaml

from streamd.config_loader import load_config
from tests.support.environment import ROOT, program
from tests.support.monitoring import DEPLOY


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
