import csv
import json
import shutil
import signal
import subprocess

import networkx as nx
import pytest

from connectors.errors import InputError
from streamd.replay.driver import replay
from streamd.replay.folder import open_replay
from streamd.replay.job import ReplayJob, ReplayProgress, StoppedError
from streamd.replay.takeover import make_folder
from tests.support.daemon import eventually
from tests.support.environment import STREAMD, data_file, run_streamd
from tests.support.in_process import START, configured, planted_log, ring_rows, write_log

MAINNET = "bitcoin/esplora/mainnet_8131.jsonl.gz"


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def differing(one, other):
    one, other = contents(one), contents(other)
    return [name for name in one.keys() | other.keys() if one.get(name) != other.get(name)]


def replay_here(log, out, progress=None, resume=False, **settings):
    job = ReplayJob([str(log)], out, configured("unused", **settings))
    return replay(job, progress or ReplayProgress(), resume=resume)


def stop_after(records):
    read = [0]
    return ReplayProgress(
        advance=lambda _, n: read.append(n), wants_stop=lambda: read[-1] >= records
    )


@pytest.fixture(scope="module")
def mainnet(tmp_path_factory):
    out = tmp_path_factory.mktemp("mainnet")
    return out, run_streamd("replay", data_file(MAINNET), "--out", out, "--threads", 2)


@pytest.fixture
def log(tmp_path):
    return write_log(tmp_path / "log.csv", planted_log(seed=1, rings=4))


def test_real_transactions_give_no_community_of_one_payment_and_no_group_that_is_a_tree(mainnet):
    out, result = mainnet
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["events"], summary["rejected"], summary["duplicates"]) == (8131, 0, 0)
    assert (out / "rejects.jsonl").read_text() == ""
    communities = lines(out / "communities.jsonl")
    assert 20 <= len(communities) <= 700
    for community in communities:
        evidence = community["evidence"]
        assert len({transfer["id"] for transfer in evidence}) > 1, community["id"]
        is_tree = nx.is_forest(nx.Graph((t["source"], t["target"]) for t in evidence))
        assert community["sources"] or not is_tree  # a flow may be one
    assert "Replayed 8,131 records" in result.stdout
    assert communities[0]["id"] in result.stdout


def test_the_last_recompute_lists_every_address_and_no_relay(mainnet):
    out, _ = mainnet
    with (out / "centrality.csv").open() as file:
        scores = {row["node"]: float(row["score"]) for row in csv.DictReader(file)}
    with (out / "clusters.csv").open() as file:
        assert {row["node"] for row in csv.DictReader(file)} == scores.keys()
    assert list(scores.values()) == sorted(scores.values(), reverse=True)
    assert scores.keys() == {
        name
        for name in open_replay(out)[0].graph.snapshot().names.to_pylist()
        if not name.startswith("tx:")
    }


def test_threads_and_batch_size_change_no_byte(mainnet, tmp_path):
    replay_here(data_file(MAINNET), tmp_path, threads=1, input__batch_records=97)
    assert differing(mainnet[0], tmp_path) == []


def test_a_stop_and_a_resume_change_no_byte(mainnet, tmp_path):
    with pytest.raises(StoppedError, match="--resume"):
        replay_here(data_file(MAINNET), tmp_path, stop_after(4000), input__batch_records=1000)
    assert not (tmp_path / "summary.json").exists()
    with pytest.raises(InputError, match="did not finish"):
        open_replay(tmp_path)
    with pytest.raises(InputError, match='window was "30d" and is now "1d"'):
        replay_here(data_file(MAINNET), tmp_path, resume=True, window="1d")
    replay_here(data_file(MAINNET), tmp_path, resume=True)
    assert differing(mainnet[0], tmp_path) == []


def test_rejects_keep_their_order_through_batches_and_a_needless_resume(tmp_path):
    rows = [*ring_rows("a", START), ("x", "y", "much", START), ("far", "off", 1, 4e9)]
    log = write_log(tmp_path / "log.csv", rows)
    replay_here(log, tmp_path / "once")
    replay_here(log, tmp_path / "twice", input__batch_records=1)
    replay_here(log, tmp_path / "twice", resume=True)
    assert differing(tmp_path / "once", tmp_path / "twice") == []
    unreadable, far = lines(tmp_path / "once" / "rejects.jsonl")
    assert "line 17" in unreadable["position"]
    assert "far ahead" in far["reason"]


def test_no_analysis_writes_only_the_summary_and_leaves_nothing_stale(mainnet, tmp_path):
    shutil.copytree(mainnet[0], tmp_path / "out")
    text = "a,b,2\na,b,3\nb,c,1\n"
    run_streamd("replay", "-", "--out", tmp_path / "out", "--no-analysis", input=text)
    files = {name: data for name, data in contents(tmp_path / "out").items() if data}
    assert list(files) == ["summary.json"]
    expected = {"events": 3, "nodes": 3, "edges": 2, "transfers": 3, "weight": 6.0}
    assert json.loads(files["summary.json"]).items() >= expected.items()


def test_watchlists_and_labels_give_a_backtest_and_nobody_is_paged_unasked(log, tmp_path):
    (tmp_path / "watch.txt").write_text("r0-1\n")
    (tmp_path / "labels.csv").write_text("node,label\nr0-1,fraud\nnobody,fraud\nc1,benign\n")
    out, sent = tmp_path / "out", tmp_path / "sent.jsonl"
    command = ["replay", log, "--out", out, "--set", f"alerts.file={sent}"]
    command += ["--watch", tmp_path / "watch.txt", "--labels", tmp_path / "labels.csv"]
    assert "Precision" in run_streamd(*command).stdout
    rules = {rule["rule"]: rule for rule in json.loads((out / "backtest.json").read_text())}
    assert (rules["all"]["precision"], rules["all"]["recall"]) == (1.0, 0.5)
    assert open_replay(out)[0].monitor.watched == ("r0-1",)
    assert not sent.exists()

    run_streamd(*command, "--resume", "--send-alerts")
    fired = [alert["id"] for alert in lines(sent) if alert["status"] == "firing"]
    assert sorted(fired) == sorted(alert["id"] for alert in lines(out / "alerts.jsonl"))


def test_unreadable_input_does_not_cost_the_earlier_results(log, tmp_path):
    replay_here(log, tmp_path / "out")
    before = contents(tmp_path / "out")
    (tmp_path / "noise.bin").write_bytes(bytes(range(256)) * 9)
    for file in ("absent.csv", "noise.bin"):
        with pytest.raises(InputError, match=file):
            replay_here(tmp_path / file, tmp_path / "out")
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize("file", ["out/alerts.jsonl", "out", "."])
def test_the_output_may_not_land_among_the_input(tmp_path, file):
    with pytest.raises(InputError, match="choose another --out"):
        make_folder(tmp_path / "out", [str(tmp_path / file)])


def test_a_pipe_cannot_be_resumed(tmp_path):
    with pytest.raises(InputError, match="a pipe"):
        replay_here("-", tmp_path, resume=True)


def test_an_interrupt_is_one_plain_line(tmp_path):
    command = [*STREAMD, "replay", "-", "--out", tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        eventually((tmp_path / "state" / "lock").exists, "the replay to start")
        process.send_signal(signal.SIGINT)
        assert process.wait() == 1
        assert process.stderr.read().decode().endswith("stopped before the first record\n")
