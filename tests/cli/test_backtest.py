"""`streamd backtest`, against figures worked out by hand and against replays."""

import json
import re
from contextlib import closing

import pytest
from typer.testing import CliRunner

from connectors.errors import InputError
from connectors.sources.files.source import FileSource
from connectors.watchlists import load_labels
from streamd.cli.main import build_app
from streamd.compute.signals import Signals
from streamd.state.history import History
from tests.compute.test_dask_pool import running_cluster
from tests.support.environment import data_file
from tests.support.in_process import ring_rows, write_log

START = 1_700_000_000
DEPOSITS = {"m2": 2, "m3": 3, "m5": 5, "shop4": 4, "unlabelled3": 3}
SWEEP = "--sweep=rules.custom.small.min_count=2,4,6"
HEADER = "value,alerts,pages,precision,recall"
# Of m2, m3, m5 and shop4, then of m5 and shop4, then of none. Four are illicit in all.
EXPECTED = [HEADER, "2,5,5,0.75,0.75", "4,2,2,0.5,0.25", "6,0,0,,0"]


@pytest.fixture
def streamd(tmp_path, monkeypatch):
    rows = [(f"{to}-{n}", to, 9500, START + 60 * n) for to in DEPOSITS for n in range(DEPOSITS[to])]
    write_log(tmp_path / "log.csv", rows + ring_rows("ring", START + 600))
    (tmp_path / "c.toml").write_text("[rules.custom.small]\nmin_amount = 9000\nmin_count = 3")
    (tmp_path / "labels.csv").write_text("node,label\nm2,1\nm3,1\nm5,1\nring0,1\nshop4,0\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Signals, "catch_stop", lambda _: None)

    def run(*arguments, command="backtest", log="log.csv"):
        app = build_app((command,))
        arguments = [command, log, "--config=c.toml", *arguments]
        run.result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        return run.result.stdout.splitlines()

    return run


def test_each_value_is_scored_from_one_reading_and_plotted(streamd, tmp_path, monkeypatch):
    opened, open_source = [], FileSource.__init__
    monkeypatch.setattr(
        FileSource, "__init__", lambda *a, **k: opened.append(a[1]) or open_source(*a, **k)
    )
    assert streamd(SWEEP, "--labels=labels.csv", "--report=r.html") == EXPECTED
    swept, opened[:] = len(opened), []
    streamd("--sweep=rules.custom.small.min_count=2")
    assert swept == len(opened)
    points = re.findall(r"<title>(\w+: .+?)</title>", (tmp_path / "r.html").read_text())
    assert points[:5] == [
        "Precision: 75%",
        "Precision: 50%",
        "Recall: 75%",
        "Recall: 25%",
        "Recall: 0%",
    ]


def test_without_labels_there_are_only_counts_and_a_rule_that_counts_nothing_is_named(streamd):
    lines = streamd('--sweep=rules.custom.small.assets=[],["EUR","GBP"]')
    assert lines == [HEADER, "[],4,4,,", '"[""EUR"",""GBP""]",0,0,,']
    assert 'at ["EUR","GBP"]: the rule small counted no payment' in streamd.result.stderr


def test_a_setting_of_a_built_in_rule_or_of_the_input_is_swept_too(streamd, tmp_path):
    (tmp_path / "list.txt").write_text("ring0\nring1\nm5\nother\n")
    lines = streamd("--sweep=rules.community_formed.min_size=3,6", "--labels=list.txt")
    assert lines == [HEADER, "3,1,0,0.4,0.5", "6,0,0,,0"]  # so small a ring pages nobody
    lines = streamd(f"--sweep=input.until={START + 60},{START + 120}", "--rule=small")
    assert lines == [HEADER, f"{START + 60},0,0,,", f"{START + 120},4,4,,"]


def test_a_replay_agrees_and_the_verdicts_on_its_alerts_are_labels(streamd, tmp_path):
    streamd("--out=out", "--labels=labels.csv", command="replay")
    results = {it["rule"]: it for it in json.loads((tmp_path / "out/backtest.json").read_text())}
    for name in ("small", "all"):
        row = streamd("--sweep=seed=0", "--labels=labels.csv", f"--rule={name}")[1].split(",")
        replayed = [results[name][column] for column in HEADER.split(",")[1:]]
        assert list(map(float, row[1:])) == pytest.approx(replayed, abs=1e-6)
    with pytest.raises(InputError, match="nobody has escalated or dismissed"):
        streamd(SWEEP, "--labels=out")
    with closing(History(tmp_path / "out/state/history.sqlite")) as history:
        for node, state in (("m3", "escalated"), ("shop4", "dismissed"), ("m5", "reviewing")):
            history.notes.set_triage(history.alerts(node=node, name="small")[0], state, "")
    assert streamd(SWEEP, "--labels=out/state")[1:] == ["2,5,5,0.5,1", "4,2,2,0,0", "6,0,0,,0"]


def test_a_cluster_gives_the_same_rows(streamd, tmp_path):
    with running_cluster(tmp_path, workers=1) as cluster:
        assert streamd(SWEEP, "--labels=labels.csv", f"--scheduler={cluster.address}") == EXPECTED
    assert "is away" not in streamd.result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--sweep=window"], "takes KEY=A,B,C"),
        (["--sweep=rules.custom.small.min_cont=1"], "did you mean rules.custom.small.min_count"),
        (["--sweep=rules.custom.small.min_count=2,x"], "min_count: Expected `int`"),
        ([SWEEP, "--rule=smal"], "there is no rule smal"),
        ([SWEEP, "--set=rules.custom.small.enabled=false"], "the rule small is off"),
        ([SWEEP, "--labels=."], "is no state folder"),
        ([SWEEP, "--report=nowhere/r.html"], "a folder that exists"),
    ],
)
def test_a_mistake_is_named_before_the_log_is_read(streamd, arguments, message):
    with pytest.raises(InputError, match=message):
        streamd(*arguments, log="missing.csv")


@pytest.mark.parametrize(
    ("name", "illicit", "benign"),
    [
        ("illicit/amlsim_20K_fanin200cycle200_nodes.csv", 1804, 18_196),
        ("laundering/HB.sources.txt", 14, 0),
    ],
)
def test_published_labels_are_read(name, illicit, benign):
    verdicts = list(load_labels(data_file(name)).values())
    assert (verdicts.count(True), verdicts.count(False)) == (illicit, benign)


def test_a_table_of_the_accounts_in_planted_patterns_names_illicit_ones():
    path = data_file("laundering/amlworld_attempts.csv")
    accounts = {line.split(",")[2] for line in path.read_text().split()[1:]}
    assert load_labels(path) == dict.fromkeys(accounts, True)
