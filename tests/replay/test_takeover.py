"""What a replay may replace in its output folder."""

import shutil

import pytest

from connectors.errors import InputError
from streamd.replay.driver import replay
from streamd.replay.graph_only import replay_graph
from streamd.replay.job import ReplayJob, ReplayProgress
from streamd.replay.takeover import OUTPUTS, make_folder
from tests.support.in_process import START, configured, ring_rows, write_log


def run(folder, analysis=True):
    files = [str(write_log(folder / "log.csv", ring_rows("a", START)))]
    make_folder(folder / "out", files, analysis=analysis)
    job = ReplayJob(files, folder / "out", configured("unused"))
    return (replay if analysis else replay_graph)(job, ReplayProgress())


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    run(folder := tmp_path_factory.mktemp("replayed"))
    return folder / "out"


@pytest.mark.parametrize("name", [*OUTPUTS, "state/checkpoint"])
@pytest.mark.parametrize("after_a_replay", [False, True])
def test_a_users_own_file_is_not_replaced(tmp_path, replayed, name, after_a_replay):
    if after_a_replay:
        shutil.copytree(replayed, tmp_path / "out")
    (own := tmp_path / "out" / name).parent.mkdir(parents=True, exist_ok=True)
    own.write_text("node,cluster\nmine,1\n")
    with pytest.raises(InputError, match=name):
        run(tmp_path)
    assert own.read_text() == "node,cluster\nmine,1\n"


@pytest.mark.parametrize("by_an_earlier_release", [False, True])
def test_a_copy_of_a_replays_own_files_is(tmp_path, replayed, by_an_earlier_release):
    shutil.copytree(replayed, tmp_path / "out", copy_function=shutil.copy)
    if by_an_earlier_release:
        (tmp_path / "out/state/outputs.json").unlink()
    assert run(tmp_path).communities == 1


def test_without_analysis_a_users_report_stays_and_is_still_not_a_replays(tmp_path, replayed):
    shutil.copytree(replayed, tmp_path / "out")
    (tmp_path / "out/report.html").write_text("mine")
    run(tmp_path, analysis=False)
    assert {it.name for it in (tmp_path / "out").glob("*.*")} == {"report.html", "summary.json"}
    with pytest.raises(InputError, match=r"report\.html"):
        run(tmp_path)
