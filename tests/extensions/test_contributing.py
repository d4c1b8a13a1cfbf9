"""The extension points of CONTRIBUTING.md, followed to the letter in a copy of the source."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support.daemon import Daemon
from tests.support.environment import ROOT

GUIDE = (ROOT / "CONTRIBUTING.md").read_text()
PROFILE = """
[[input.profiles]]
name = "toy"
columns = { source = "giver", target = "taker", amount = "beans" }
"""
SOURCE_AND_SINK = """
from connectors.events import EventBatch
from connectors.section import Section
from connectors.sinks.sink import BaseSinkSettings, Sink
from connectors.sources.live import LiveSource

class TapSettings(Section, frozen=True):
    payer: str = ""
    description = property(lambda self: self.payer)

class Tap(LiveSource):
    def __init__(self, settings, input_settings, position, notify):
        self.batches = [EventBatch.of_edges([settings.payer], ["mule"], [5.0], [1.6e9])]
    def poll(self, timeout_seconds):
        return self.batches.pop() if self.batches else EventBatch.empty()
    def position(self):
        return b"1"

class BellSettings(BaseSinkSettings, frozen=True):
    bell: bool = False
    def sinks(self, kafka):
        return [Bell()] if self.bell else []

class Bell(Sink):
    name = "bell"
    def send(self, alerts):
        print(*(alert["summary"] for alert in alerts), flush=True)
"""


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    tree = tmp_path_factory.mktemp("tree")
    for package in ("streamd", "connectors"):
        shutil.copytree(ROOT / package, tree / package)
    for path, code in re.findall(r"Save it as\s`(.+?)`:\s+```python\n(.+?)```", GUIDE, re.S):
        (tree / path).write_text(code)

    def insert(path, before, text):
        source = (tree / path).read_text()
        assert before in source
        (tree / path).write_text(source.replace(before, text + before, 1))

    detectors = "streamd/detectors/table.py"
    insert(detectors, "DETECTORS:", "from streamd.detectors.round_sums import RoundSums\n")
    insert(detectors, "Layering,", "RoundSums, ")
    line = re.search(r"Add `(.+)` to `CENTRALITIES`", GUIDE)[1]
    insert("streamd/recompute/methods.py", '"markov": _method', line)
    (tree / "connectors/formats/ledgers/profiles/toy.toml").write_text(PROFILE)
    insert("connectors/formats/ledgers/profiles/__init__.py", '"solscan.toml"', '"toy.toml", ')
    (tree / "connectors/toys.py").write_text(SOURCE_AND_SINK)
    sinks, config = "connectors/sinks/settings.py", "streamd/config/__init__.py"
    insert(sinks, "SINKS:", "from connectors.toys import BellSettings\n")
    insert(sinks, "WebhookSettings,", "BellSettings, ")
    insert(
        "connectors/sources/table.py", '"kafka":', '"tap": SourceKind("connectors.toys:Tap", ""),'
    )
    insert(config, "class Config", "from connectors.toys import TapSettings\n")
    insert(config, "    kafka:", "    tap: TapSettings = TapSettings()\n")
    (tree / "log.csv").write_text("source,target,amount,time\na,b,501,1\na,e,7,2\nc,d,500,3\n")

    return tree


@pytest.fixture
def streamd(tree):
    def run(*arguments):
        command, env = [sys.executable, "-m", "streamd", *arguments], {"PYTHONPATH": str(tree)}
        return subprocess.check_output(command, cwd=tree, env=os.environ | env, text=True), tree

    return run


def test_the_profile_reads_its_layout(streamd, tree):
    (tree / "beans.csv").write_text("taker,beans,giver\nbob,7,ann\n")
    assert "ann,bob,7" in streamd("edges", "beans.csv")[0]


def test_the_daemon_reads_the_source_and_pages_the_sink(tree, tmp_path):
    settings = {"tap.payer": "thief", "alerts.bell": "true", "watch.addresses": ["thief"]}
    env = {"PYTHONPATH": str(tree), "PYTHONSAFEPATH": "1"}
    with Daemon(tmp_path, "run", settings=settings, env=env) as daemon:
        daemon.wait_for(lambda: "thief paid 5 to mule" in daemon.output(), "the page")


def test_the_detector_makes_communities_and_the_centrality_runs_in_a_replay(streamd):
    settings = ["detectors.round_sums.multiple=500", 'recompute.centralities=["payees"]']
    _, tree = streamd("replay", "log.csv", "--out", "out", *(f"--set={each}" for each in settings))
    records = map(json.loads, (tree / "out/communities.jsonl").read_text().splitlines())
    assert {tuple(record["members"]) for record in records} == {("c", "d")}
    assert "payees" in (tree / "out/report.html").read_text().lower()


def test_the_centrality_is_a_method_of_the_command(streamd):
    output, _ = streamd("centrality", "log.csv", "--method", "payees")
    top = [row.split(",") for row in output.splitlines()[1:3]]
    assert [(row[0], float(row[1])) for row in top] == [("a", 2), ("c", 1)]
