import json

import pytest

from connectors.errors import InputError
from streamd.replay.driver import replay
from streamd.replay.folder import open_replay
from streamd.replay.job import ReplayJob, ReplayProgress
from streamd.replay.split.driver import replay_in_spans
from tests.compute.test_dask_pool import running_cluster
from tests.support.environment import run_streamd
from tests.support.in_process import START, configured, planted_log, ring_rows, write_log

RINGS = 24


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """Short rings all along, so that some cross each join, and one that outlasts every span."""
    lasting = ring_rows("lasting-", START, laps=40)
    lasting = [(*row[:3], START + 48 * hop) for hop, row in enumerate(lasting)]
    rows = sorted(planted_log(5, RINGS) + lasting, key=lambda row: row[3])
    rows.insert(300, ("x", "y", "much", START))
    return write_log(tmp_path_factory.mktemp("split") / "log.csv", rows)


@pytest.fixture(scope="module")
def split(log):
    run_streamd(
        "replay",
        log,
        "--out",
        log.parent / "split",
        "--window",
        "20m",
        "--spans",
        4,
        "--threads",
        2,
    )
    return log.parent / "split"


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def groups(records):
    return sorted(record["members"][0].partition("-")[0] for record in records if record["members"])


def test_it_finds_each_planted_group_once_and_counts_each_record_once(log, split, tmp_path):
    replay(ReplayJob([str(log)], tmp_path, configured("unused", window="20m")), ReplayProgress())
    planted = sorted(["lasting", *(f"r{number}" for number in range(RINGS))])
    communities, alerts = lines(split / "communities.jsonl"), lines(split / "alerts.jsonl")
    assert groups(communities) == groups(lines(tmp_path / "communities.jsonl")) == planted
    assert groups(alerts) == groups(lines(tmp_path / "alerts.jsonl"))
    assert {alert["community"] for alert in alerts} - {None} == {c["id"] for c in communities}
    (lasting,) = (c for c in communities if c["members"][0] == "lasting-0")
    assert lasting["first_seen"] < START + 600 < START + 9000 < lasting["last_seen"]

    whole, parts = (json.loads((out / "summary.json").read_text()) for out in (tmp_path, split))
    for summary in (whole, parts):
        del summary["tours"], summary["tours_accepted"]
    assert parts == whole
    assert (split / "rejects.jsonl").read_bytes() == (tmp_path / "rejects.jsonl").read_bytes()
    engine, history = open_replay(split)
    assert engine.summary().events == history.series()[-1].events == whole["events"]


def test_a_cluster_gives_the_same_bytes_as_this_machine(log, split, tmp_path):
    notes = []
    with running_cluster(tmp_path, workers=2) as cluster:
        config = configured("unused", window="20m", recompute__scheduler=cluster.address)
        replay_in_spans(ReplayJob([str(log)], tmp_path, config), ReplayProgress(notes.append), 4)
    assert not any("away" in note for note in notes)
    for path in split.glob("*.*"):
        assert (tmp_path / path.name).read_bytes() == path.read_bytes(), path.name


@pytest.mark.parametrize(
    ("text", "window", "message"),
    [("a,b,1,5\n", "all", "needs a finite --window"), ("a,b\nb,c\n", "1d", "has no times")],
)
def test_what_cannot_be_split_is_refused(tmp_path, text, window, message):
    (tmp_path / "log.csv").write_text(text)
    job = ReplayJob(
        [str(tmp_path / "log.csv")], tmp_path / "out", configured("unused", window=window)
    )
    with pytest.raises(InputError, match=message):
        replay_in_spans(job, ReplayProgress(), 2)
