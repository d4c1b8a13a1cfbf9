"""Debian's Prometheus and Alertmanager on loopback, with the configs of deploy/."""

import re
import subprocess

import httpx
import yaml

from tests.support.daemon import eventually
from tests.support.environment import ROOT, free_port, program

DEPLOY = ROOT / "deploy"


class Server:
    """Its address is known before it starts."""

    def __init__(self, folder):
        folder.mkdir()
        self.address = f"127.0.0.1:{free_port()}"
        self.url = f"http://{self.address}"
        self._folder, self._process = folder, None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._process:
            self._process.kill()
            self._process.wait()

    def json(self, path, **parameters):
        response = httpx.get(self.url + path, params=parameters, timeout=60, trust_env=False)
        return response.raise_for_status().json()

    def _start(self, name, config, *flags):
        (self._folder / "config.yml").write_text(config)
        flags = ("--config.file=config.yml", f"--web.listen-address={self.address}", *flags)
        with (self._folder / "log").open("wb") as log:
            self._process = subprocess.Popen([program(name), *flags], cwd=self._folder, stderr=log)
        eventually(self._is_ready, f"{name} to start")

    def _is_ready(self):
        assert self._process.poll() is None, (self._folder / "log").read_text()
        try:
            return httpx.get(f"{self.url}/-/ready", trust_env=False).is_success
        except httpx.TransportError:
            return False


class Alertmanager(Server):
    def start(self, receiver_url, slack=False):
        """The shipped routes, quickened, with a webhook at /NAME for each receiver.

        With `slack`, the lines for Slack are uncommented, and post to /slack.
        """
        text = (DEPLOY / "alertmanager/alertmanager.yml").read_text()
        if slack:
            before, name, after = text.partition("- name: investigators")
            text = before + name + re.sub(r"(?m)^    # ", "    ", after)
            text = text.replace("/etc/alertmanager/slack-url", "slack-url")
            (self._folder / "slack-url").write_text(f"{receiver_url}/slack")
        config = yaml.safe_load(text)
        for route in (config["route"], *config["route"]["routes"]):
            route.update(group_wait="0s", group_interval="1s")
        for receiver in config["receivers"]:
            receiver["webhook_configs"] = [{"url": f"{receiver_url}/{receiver['name']}"}]
        flags = "--storage.path=data", "--cluster.listen-address="
        self._start("prometheus-alertmanager", yaml.safe_dump(config), *flags)


class Prometheus(Server):
    def start(self, streamd_port, alertmanager):
        """The shipped config and rules, quickened, with these targets."""
        rules = (DEPLOY / "prometheus/rules.yml").read_text()
        (self._folder / "rules.yml").write_text(re.sub(r"for: \w+", "for: 1s", rules))
        config = (DEPLOY / "prometheus/prometheus.yml").read_text().replace("15s", "1s")
        config = config.replace(":9464", f":{streamd_port}")
        config = config.replace("127.0.0.1:9093", alertmanager.address)
        self._start(
            "prometheus", config, "--storage.tsdb.path=data", "--rules.alert.resend-delay=1s"
        )

    def query(self, expression):
        return self.json("/api/v1/query", query=expression)["data"]["result"]
