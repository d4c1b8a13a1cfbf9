"""A real scheduler and two worker processes, on 127.0.0.1, against local work."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from connectors.errors import InputError
from streamd.centrality.markov.centrality import markov_centrality
from streamd.centrality.options import Options
from streamd.centrality.settings import MarkovSettings
from streamd.centrality.tours import tour_centrality
from streamd.communities.search import find_communities
from streamd.compute import dask_pool
from streamd.compute.dask_pool import DaskPool, open_pool
from streamd.compute.serialization import materialize
from streamd.recompute.recomputer import Recomputer
from tests.support import markov as oracle
from tests.support.environment import ROOT, data_file, free_port, missing, run_streamd
from tests.support.graphs import config, graph_of, names, ring

WALK = MarkovSettings(samples=512, exact_top=16)


class Cluster:
    def __init__(self, folder):
        self.folder, self.port, self.processes = folder, free_port(), []
        self.address = f"tcp://127.0.0.1:{self.port}"

    def start_scheduler(self):
        return self._start("scheduler", "--port", self.port)

    def start_worker(self):
        folder = ("--local-directory", self.folder)
        return self._start("worker", self.address, "--nthreads", 1, "--no-nanny", *folder)

    def wait_for_workers(self, count):
        from distributed import Client

        with Client(self.address, timeout=120, set_as_default=False) as client:
            wait_until(lambda: len(client.nthreads()) == count)

    def _start(self, role, *arguments):
        # Without a dashboard they still serve health checks, by default on every interface.
        loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *loopback]
        with (self.folder / f"{role}-{len(self.processes)}.log").open("w") as log:
            process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, cwd=ROOT)
        self.processes.append(process)
        return process


@contextmanager
def running_cluster(folder, workers):
    try:
        import distributed  # noqa: F401
    except ImportError:
        missing("Dask distributed is not installed")
    cluster = Cluster(folder)
    try:
        cluster.start_scheduler()
        for _ in range(workers):
            cluster.start_worker()
        cluster.wait_for_workers(workers)
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def pool_on(cluster, notices, **options):
    pool = DaskPool(cluster.address, 1, notices.append, **{"timeout_seconds": 60} | options)
    try:
        yield pool
    finally:
        pool.close()


class Killing:
    """A pool on which the second run of the first map hangs until `kill` has had its process id."""

    def __init__(self, pool, folder, kill):
        self.pool, self.note, self.kill = pool, folder / "victim", kill

    def map(self, work, shared, size, grain):
        note, home = str(self.note), os.getpid()

        def stalling(shared, start, stop):
            if start == grain and os.getpid() != home and not Path(note).exists():
                Path(f"{note}.new").write_text(str(os.getpid()))
                Path(f"{note}.new").rename(note)
                time.sleep(300)
            return work(shared, start, stop)

        def killer():
            wait_until(self.note.exists)
            self.kill(int(self.note.read_text()))

        if not self.note.exists():
            threading.Thread(target=killer, daemon=True).start()
        return self.pool.map(stalling, shared, size, grain)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("dask"), workers=2) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def snapshot():
    return oracle.numbered(*oracle.payments(12_000, 36_000), 12_000)


@pytest.fixture(scope="module")
def rings():
    return graph_of([hop for n in range(150) for hop in ring(names(f"r{n}-", 8), laps=4)])


def markov_bytes(snapshot, pool=None):
    scores = markov_centrality(snapshot, WALK, Options(watched=[3, 4], pool=pool))
    assert scores.figures["error_bits"] > 0
    return scores.values.tobytes()


def test_a_recompute_and_tours_on_the_cluster_equal_local_ones(cluster, snapshot, rings):
    settings, notices = config(), []
    with pool_on(cluster, notices) as pool:
        assert markov_bytes(snapshot, pool) == markov_bytes(snapshot)
        remote, local = (
            materialize(Recomputer(settings.recompute, settings.methods, p).begin(rings)().saved())
            for p in (pool, None)
        )
        assert all(remote[name].tobytes() == local[name].tobytes() for name in local)
        remote, local = (
            tour_centrality(snapshot, settings.walker, Options(pool=p)) for p in (pool, None)
        )
        assert remote.values.tobytes() == local.values.tobytes()
        workers = set(pool.map(lambda *_: time.sleep(0.1) or os.getpid(), None, 12, 1))
    assert notices == []
    assert workers <= {process.pid for process in cluster.processes[1:]}


def test_the_command_prints_the_same_with_a_scheduler(cluster):
    command = ("centrality", data_file("papers/bitcoin_4571_edges.csv"), "--undirected")
    remote = run_streamd(*command, "--scheduler", cluster.address)
    assert "away" not in remote.stderr
    assert remote.stdout == run_streamd(*command).stdout


@pytest.mark.parametrize("job", ["centrality", "sweep"])
def test_a_worker_killed_part_way_changes_nothing(cluster, snapshot, rings, tmp_path, job):
    def run(pool):
        if job == "centrality":
            return markov_bytes(snapshot, pool)
        return find_communities(rings, config().detection, pool=pool)

    def kill(pid):
        (worker,) = (process for process in cluster.processes if process.pid == pid)
        worker.kill()
        killed.append(worker.wait())

    if sum(process.poll() is None for process in cluster.processes) < 3:
        cluster.start_worker()
    cluster.wait_for_workers(2)
    killed, notices = [], []
    with pool_on(cluster, notices) as pool:
        remote = run(Killing(pool, tmp_path, kill))
    wait_until(lambda: killed)
    assert killed == [-signal.SIGKILL]
    assert len(remote) > 100 and remote == run(None)
    assert notices == []


def test_data_that_dies_with_its_worker_is_sent_again(tmp_path):
    def replace(pid):
        cluster.start_worker()
        cluster.wait_for_workers(2)
        os.kill(pid, signal.SIGKILL)

    notices = []
    with running_cluster(tmp_path, 1) as cluster, pool_on(cluster, notices) as pool:
        runs = Killing(pool, tmp_path, replace).map(lambda word, *_: (word, os.getpid()), "x", 2, 1)
    assert notices == []
    assert runs[1] == ("x", cluster.processes[2].pid)


def test_work_moves_here_when_the_cluster_goes_and_returns_when_it_is_back(snapshot, tmp_path):
    expected, notices = markov_bytes(snapshot), []
    with (
        running_cluster(tmp_path, 1) as cluster,
        pool_on(cluster, notices, retry_seconds=0) as pool,
    ):
        scheduler, worker = cluster.processes
        assert markov_bytes(snapshot, Killing(pool, tmp_path, lambda _: worker.kill())) == expected
        assert pool.away and len(notices) == 1 and "working on this machine" in notices[0]
        cluster.start_worker()
        cluster.wait_for_workers(1)
        assert pool.map(lambda *_: os.getpid(), None, 1, 1) == [cluster.processes[-1].pid]
        assert not pool.away and "is back" in notices[1]
        (tmp_path / "victim").unlink()
        doomed = Killing(pool, tmp_path, lambda _: scheduler.kill())
        assert doomed.map(lambda shared, start, _: shared + start, 10, 4, 1) == [10, 11, 12, 13]
        assert pool.away and len(notices) == 3


def test_a_scheduler_that_is_not_there_is_reported_once_even_if_never_needed(snapshot, tmp_path):
    with running_cluster(tmp_path, 0) as cluster:
        settings, notices = config(recompute__scheduler=cluster.address), []
    with open_pool(settings.recompute.scheduler, settings.threads, notices.append) as pool:
        wait_until(lambda: notices)
        assert markov_bytes(snapshot, pool) == markov_bytes(snapshot)
    assert len(notices) == 1 and cluster.address in notices[0]


def test_without_dask_the_error_names_the_extra(monkeypatch):
    monkeypatch.setattr(dask_pool, "find_spec", lambda _: None)
    with open_pool("", 0, print) as pool:
        assert pool is None
    with pytest.raises(InputError, match=r"streamd\[dask\]"):
        DaskPool("tcp://127.0.0.1:1", 1, print)
