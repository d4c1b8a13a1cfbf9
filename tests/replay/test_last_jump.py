import pytest

from streamd.replay.driver import replay
from streamd.replay.graph_only import replay_graph
from streamd.replay.job import ReplayJob, ReplayProgress
from tests.support.in_process import START, configured, write_log

DAY = 86_400


def run(folder, days, how=replay_graph):
    rows = [(f"a{n}", f"b{n}", 1, int(START) + DAY * day) for n, day in enumerate(days)]
    notes = []
    job = ReplayJob([str(write_log(folder / "log.csv", rows))], folder, configured("unused"))
    return how(job, ReplayProgress(notes.append)), [it for it in notes if "expired" in it]


@pytest.mark.parametrize("how", [replay, replay_graph])
@pytest.mark.parametrize("days", [[0, 1, 367, 3, 4], [4, 3, 367, 1, 0]])
def test_a_mistyped_year_inside_an_ordered_file_is_rejected(tmp_path, days, how):
    outcome, warnings = run(tmp_path, days, how)
    assert (outcome.summary.transfers, outcome.summary.rejected, warnings) == (4, 1, [])
    assert "a2 -> b2" in outcome.first_rejects[0].excerpt


@pytest.mark.parametrize("days", [[0, 1, 3, 4, 300], [300, 4, 3, 1, 0], [3, 0, 300, 4, 1]])
def test_a_late_record_that_may_be_true_is_kept_and_its_cost_is_told(tmp_path, days):
    outcome, (warning,) = run(tmp_path, days)
    assert (outcome.summary.transfers, outcome.summary.rejected) == (1, 0)
    assert f"a{days.index(300)} -> " in warning
    assert "expired all 4 transfers" in warning
