from concurrent.futures import Future
from contextlib import closing

import pytest

from streamd.daemon import loop, memory
from streamd.daemon.memory import MemoryBudget, memory_limit
from streamd.web.metrics import Metrics
from tests.support.in_process import START, InlineWorkers, batch_of, configured, open_daemon

GB = 1 << 30


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "1048576"}),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "1048576", "memory.max": "2097152"}),
        ("0::/a", {"a/memory.max": "max", "a/memory.high": "1048576"}),
        ("5:cpu:/x\n4:memory:/docker/1f", {"memory/memory.limit_in_bytes": "1048576"}),
    ],
)
def test_the_lowest_limit_of_a_control_group_counts(tmp_path, groups, files):
    assert memory_limit(tmp_path) > GB / 4
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory_limit(tmp_path) == 1 << 20


def test_the_plan_fits_the_limit_and_leaves_a_large_machine_alone():
    assert MemoryBudget(64 * GB, 50_000_000, 10_000_000).rows == 50_000_000
    with_recompute, without = (MemoryBudget(2 * GB, 10**8, rows).rows for rows in (10**7, 0))
    assert 1_000_000 < with_recompute < without < 2 * GB / 215


def test_the_cap_falls_once_for_each_growth_near_the_limit():
    budget = MemoryBudget(10 * GB, 1_000_000, 0)
    uses = [(8.9, 1_000_000), (9.1, 1_000_000), (9.1, 800_000), (9.4, 800_000)]
    assert [budget.observe(use * GB, rows) for use, rows in uses] == [False, True, False, True]
    assert budget.rows == 640_000


def test_the_oldest_transfers_are_shed_with_a_warning_also_on_a_restart(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(memory, "memory_in_use", lambda: 0)
    monkeypatch.setattr(memory, "_LEAST_ROWS", 100)
    batches = [batch_of([(f"a{n}", f"b{n}", 1.0, START + n / 10) for n in range(300)])]
    metrics = Metrics()
    for limit_mb, kept in ((4096, 300), (1, 100)):
        config = configured(tmp_path, daemon__memory_limit_mb=limit_mb, recompute__periodic=False)
        with closing(open_daemon(config, batches, metrics=metrics)) as daemon:
            daemon.loop.step()
            daemon.save()
            graph = daemon.engine.graph
            assert (graph.transfers, graph.find("a199") >= 0) == (kept, kept == 300)
            assert graph.find("a200") >= 0
    assert metrics.registry.get_sample_value("streamd_memory_evicted_transfers_total") == 200
    assert metrics.registry.get_sample_value("streamd_graph_max_transfers") == 100
    assert caplog.text.count("memory is short") == 1


def test_on_a_large_window_recomputes_and_checkpoints_take_turns(tmp_path, monkeypatch):
    held, run_at_once = [], InlineWorkers.submit

    def finish():
        job, future = held.pop()
        future.set_result(job())

    def steps():
        """The number of jobs under way after a new payment and some turns of the loop."""
        batches.append(batch_of([(f"a{len(batches)}", "b", 1.0, START + 600 * len(batches))]))
        for _ in range(4):
            daemon.loop.step()
        return len(held)

    monkeypatch.setattr(loop, "_POLL_SECONDS", 0.001)
    monkeypatch.setattr(loop, "_TURN_ROWS", 1)
    batches, metrics = [], Metrics()
    config = configured(tmp_path / "state", state__checkpoint_interval="0s")
    with closing(open_daemon(config, batches, metrics=metrics)) as daemon:
        steps()
        count = metrics.registry.get_sample_value
        totals = "streamd_recomputes_total", "streamd_checkpoints_total"
        before = [*map(count, totals)]
        monkeypatch.setattr(
            InlineWorkers, "submit", lambda _, job: held.append((job, Future())) or held[-1][1]
        )
        for _ in range(6):
            assert steps() == 1
            finish()
        assert all(count(name) >= was + 2 for name, was in zip(totals, before, strict=True))
        # A recompute that does not end holds up checkpoints only for a while.
        monkeypatch.setattr(loop, "_TURN_SECONDS", 0.0)
        if steps() == 1:
            finish()
        assert steps() == 2
        finish(), finish()
        monkeypatch.setattr(InlineWorkers, "submit", run_at_once)
