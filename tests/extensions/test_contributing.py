"""The worked examples of CONTRIBUTING.md, followed to the letter in a copy of the source."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support.environment import ROOT

GUIDE = (ROOT / "CONTRIBUTING.md").read_text()


@pytest.fixture(scope="module")
def streamd(tmp_path_factory):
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
    (tree / "log.csv").write_text("source,target,amount,time\na,b,501,1\na,e,7,2\nc,d,500,3\n")

    def run(*arguments):
        command, env = [sys.executable, "-m", "streamd", *arguments], {"PYTHONPATH": str(tree)}
        return subprocess.check_output(command, cwd=tree, env=os.environ | env, text=True), tree

    return run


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
