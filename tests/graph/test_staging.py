"""Edge attributes for which the graph has no room."""

import json
from contextlib import closing

import pytest

from connectors.errors import InputError
from connectors.events import EventBatch
from streamd import read_events, read_graph
from streamd.graph import staging
from tests.support.environment import run_streamd
from tests.support.in_process import START, configured, open_daemon

NAMES = [f"n{number:02}" for number in range(1, 19)]
WARNING = 'the graph keeps only the first 16 edge attributes, and drops "n17", "n18".'


@pytest.fixture(autouse=True)
def nothing_said_yet(monkeypatch):
    monkeypatch.setattr(staging, "_named_as_dropped", set())


@pytest.fixture
def log(tmp_path):
    header = ",".join(f"attribute:{name}" for name in [*NAMES, "unseen"])
    rows = "".join(f"a,b,5,{START + 600 * row}{',1' * 19}\n" for row in range(3))
    (path := tmp_path / "log.csv").write_text(f"source,target,weight,time,{header}\n{rows}")
    return path


def test_the_library_names_them_and_keeps_those_on_which_verdicts_rest(log, caplog):
    assert {*read_graph(log).attribute_names} == {*NAMES[:16], "unseen"}
    assert caplog.text.count(WARNING) == 1


def test_the_daemon_names_them_once(log, tmp_path, caplog):
    batch = EventBatch.concat(list(read_events(log)))
    batches = [batch.slice(row, row + 1) for row in range(3)]
    with closing(open_daemon(configured(tmp_path / "state"), batches)) as daemon:
        for _ in batches:
            daemon.loop.step()
        assert daemon.engine.graph.transfers == 3
    assert caplog.text.count(WARNING) == 1


def test_a_replay_names_them_once(log, tmp_path):
    done = run_streamd("replay", log, "--out", tmp_path / "out", "--no-analysis")
    assert done.stderr.count(WARNING) == 1


@pytest.mark.parametrize("ends", [("source", "target"), ("from", "to")])
def test_json_with_too_many_names_among_its_records_says_so(tmp_path, ends):
    records = (dict(zip(ends, "ab", strict=True), attributes={f"n{n:02}": 1}) for n in range(1, 67))
    (path := tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, records)))
    with pytest.raises(InputError, match='further ones are dropped, from "n65" on'):
        list(read_events(path, strict=True))
