"""A real `streamd run` or `streamd demo` process on loopback, and ways to wait for it."""

import os
import signal
import subprocess
import time

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.environment import STREAMD, free_port

PATIENCE_SECONDS = 240  # a cold start compiles, perhaps on a busy machine


def eventually(condition, what, seconds=PATIENCE_SECONDS, explain=str):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"waited {seconds} s for {what}\n{explain()}")
        time.sleep(0.05)
    return value


class Daemon:
    """Each start uses the same port and state. `token` and `verify` are the client's."""

    def __init__(self, folder, command, *arguments, settings=None, env=None, token="", verify=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.port, self.state, self.process = free_port(), folder / "state", None
        self.url = f"{'https' if verify else 'http'}://127.0.0.1:{self.port}"
        self.command = [*STREAMD, command, "--listen", f"127.0.0.1:{self.port}"]
        if command == "run":
            self.command += ["--state", self.state]
        self.command += [*arguments, *(f"--set={k}={v}" for k, v in (settings or {}).items())]
        self._folder, self._env = folder, {**os.environ, **(env or {})}
        self._client = httpx.Client(
            base_url=self.url,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            verify=verify or False,
            timeout=PATIENCE_SECONDS,
            trust_env=False,
        )

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        self._client.close()

    def start(self):
        """Returns once the state is loaded and every route answers."""
        with (
            (self._folder / "stdout").open("ab") as out,
            (self._folder / "stderr").open("ab") as log,
        ):
            self.process = subprocess.Popen(
                list(map(str, self.command)), stdout=out, stderr=log, env=self._env
            )
        self.wait_for(lambda: "Loading" not in self.get("/-/ready").text, "the daemon to start")

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE_SECONDS)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def reload(self):
        self.process.send_signal(signal.SIGHUP)

    def log(self):
        return (self._folder / "stderr").read_text()

    def output(self):
        return (self._folder / "stdout").read_text()

    def get(self, path, **options):
        return self._client.get(path, **options)

    def json(self, path, **options):
        return self.get(path, **options).raise_for_status().json()

    def metric(self, name, **labels):
        """The sum of the series that have these labels, or None if there is none."""
        families = text_string_to_metric_families(self.get("/metrics").raise_for_status().text)
        values = [
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def wait_for(self, condition, what, seconds=PATIENCE_SECONDS):
        def while_alive():
            if (status := self.process.poll()) is not None:
                pytest.fail(f"streamd exited with {status} before {what}\n{self.log()}")
            try:
                return condition()
            except httpx.TransportError:
                return None

        return eventually(while_alive, what, seconds, self.log)

    def wait_for_metric(self, name, at_least, **labels):
        def reached():
            value = self.metric(name, **labels)
            return value is not None and value >= at_least

        self.wait_for(reached, f"{name} to reach {at_least}")

    def wait_until_ready(self):
        self.wait_for(lambda: self.get("/-/ready").is_success, "readiness")
