import json
import subprocess
import sys

import pytest

import streamd
from streamd.alerts.rules.table import RULES
from streamd.detectors.table import DETECTORS
from tests.extensions.toy_detector import RoundSums
from tests.extensions.toy_rule import Pair
from tests.support.environment import ROOT

WITH_TOYS = """
from streamd.alerts.rules.table import RULES
from streamd.detectors.table import DETECTORS
from tests.extensions.toy_detector import RoundSums
from tests.extensions.toy_rule import Pair
DETECTORS.append(RoundSums)
RULES.append(Pair)
from streamd.cli.main import main
main()
"""


def test_a_toy_detector_and_a_toy_rule_take_settings_and_raise_an_alert(tmp_path):
    (tmp_path / "log.csv").write_text("source,target,amount,time\na,b,501,10\nc,d,500,20\n")
    settings = [
        "--set",
        "detectors.round_sums.multiple=500",
        "--set",
        "rules.pair.severity=critical",
    ]
    arguments = ["replay", tmp_path / "log.csv", "--out", tmp_path / "out", *settings]
    subprocess.run([sys.executable, "-c", WITH_TOYS, *arguments], check=True, cwd=ROOT)
    (alert,) = map(json.loads, (tmp_path / "out" / "alerts.jsonl").read_text().splitlines())
    assert (alert["name"], alert["severity"], alert["members"]) == ("pair", "critical", ["c", "d"])


@pytest.fixture
def toys():
    DETECTORS.append(RoundSums)
    RULES.append(Pair)
    yield
    DETECTORS.remove(RoundSums)
    RULES.remove(Pair)


def test_a_toy_detector_keeps_its_state_over_a_restart(toys):
    engine = streamd.Engine()
    engine.ingest(streamd.EventBatch.of_edges("a", "b", 1000, 10))
    assert [alert.summary for alert in engine.close_tick().alerts] == ["Pair number 1."]
    engine = streamd.Engine.restore(engine.freeze()(), engine.config)
    engine.ingest(streamd.EventBatch.of_edges("c", "d", 2000, 100))
    assert [alert.summary for alert in engine.close_tick().alerts] == ["Pair number 2."]
