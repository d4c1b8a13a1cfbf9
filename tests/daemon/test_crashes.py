"""Seeded crashes at every kind of step. Each run must end as an undisturbed one does."""

import os
import random
from collections import Counter
from contextlib import closing, contextmanager, suppress

from connectors.sources.live import LiveSource
from streamd.engine import Engine
from streamd.replay.driver import replay
from streamd.replay.job import ReplayJob, ReplayProgress
from streamd.state.database import Database
from tests.support.in_process import (
    Inbox,
    batch_of,
    configured,
    open_daemon,
    planted_log,
    write_log,
)

SETTINGS = {"window": "30m", "state__checkpoint_interval": "0s", "threads": 1}
WATCHED = {"watch__addresses": ["r2-0", "shop3"]}


class Crash(BaseException):
    """Nothing catches it, so nothing tidies up."""


class Chaos:
    """Crashes before or after a chosen call, as a power cut does: unsynced files lose their end."""

    def __init__(self, monkeypatch, seed, files=1):
        """`files` is about how many files a checkpoint writes, those of the archive included."""
        self.crashes = Counter()
        self._random, self._patch = random.Random(seed), monkeypatch
        self._calls_apart, self._victim, self._fuse, self._unsynced = {}, None, 0, set()
        write, writing = os.write, Database.writing

        def tracked_write(file, data):
            self._unsynced.add(os.fstat(file).st_ino)
            return write(file, data)

        @contextmanager
        def transaction(database):
            with writing(database) as writer:
                yield writer
                self._step("commit")

        monkeypatch.setattr(os, "write", tracked_write)
        monkeypatch.setattr(os, "fsync", lambda file: self._unsynced.discard(os.fstat(file).st_ino))
        monkeypatch.setattr(Database, "writing", transaction)
        self._calls_apart["commit"] = 10
        self.threaten(os, "write", 400)
        self.threaten(os, "fsync", 6 * files)
        self.threaten(os, "replace", 6 * files)
        self.threaten(Database, "sync", 3)
        self.threaten(Engine, "ingest", 6)
        self.threaten(Engine, "freeze", 3)

    def threaten(self, owner, name, calls_apart):
        function = getattr(owner, name)

        def fragile(*arguments, **options):
            self._step(f"before {name}")
            result = function(*arguments, **options)
            self._step(f"after {name}")
            return result

        self._patch.setattr(owner, name, fragile)
        self._calls_apart |= {f"{when} {name}": calls_apart for when in ("before", "after")}

    def survive(self, folder, work):
        """Start `work` again and again until it gets to its end."""
        while True:
            self._victim = self._random.choice(sorted(self._calls_apart))
            self._fuse = self._random.randint(1, self._calls_apart[self._victim])
            with suppress(Crash):
                result, self._victim = work(), None
                return result
            for path in folder.glob("checkpoint*"):
                if path.stat().st_ino in self._unsynced:
                    os.truncate(path, self._random.randint(0, path.stat().st_size))

    def spared(self):
        return set(self._calls_apart) - set(self.crashes)

    def _step(self, name):
        self._fuse -= name == self._victim
        if self._fuse == 0 and name == self._victim:
            self.crashes[name] += 1
            raise Crash


def rings(count):
    """The first member of each planted ring."""
    return {f"r{number}-0" for number in range(count)}


def follow(config, batches, inbox):
    with closing(open_daemon(config, batches, inbox)) as daemon:
        (sender,) = daemon.senders.all
        while int(daemon.source.position()) < len(batches):
            daemon.loop.step()
            sender.step(0)
        daemon.save()
        while not sender.step(0):
            pass
        engine, history = daemon.engine, daemon.history
        return {
            "summary": engine.summary(),
            "graph": engine.graph.describe(engine.graph.all_transfers()),
            "active": engine.communities(),
            "communities": {(c.id, c.members, c.status) for c in history.each_community()},
            "alerts": {(alert.id, alert.status) for alert in history.each_alert()},
            "delivered": set(inbox.reports()),
        }


def test_the_daemon_ends_with_the_same_graph_communities_and_alerts(tmp_path, monkeypatch):
    rows = planted_log(seed=1, rings=30)
    batches = [batch_of(rows[start : start + 4]) for start in range(0, len(rows), 4)]
    # When a recompute begins depends on the wall clock; the replay below covers recomputes.
    # tests/archive kills a daemon that keeps an archive.
    settings = SETTINGS | WATCHED | {"recompute__periodic": False, "archive__enabled": False}
    expected = follow(configured(tmp_path / "calm", **settings), batches, Inbox(pages=False))
    assert len({members[0] for _, members, _ in expected["communities"]} & rings(30)) == 30
    assert {status for _, status in expected["delivered"]} == {"firing", "resolved"}

    chaos, inbox = Chaos(monkeypatch, seed=2), Inbox(pages=False)
    chaos.threaten(LiveSource, "commit", 3)
    chaos.threaten(Inbox, "send", 1)
    config = configured(tmp_path / "rough", **settings)
    assert chaos.survive(tmp_path / "rough", lambda: follow(config, batches, inbox)) == expected
    assert chaos.crashes.total() >= 100
    assert not chaos.spared()


def test_a_resumed_replay_writes_the_same_bytes(tmp_path, monkeypatch):
    rows = planted_log(seed=3, rings=20)
    rows[100:100] = [("bad", "row", "much", rows[100][3])]
    log = write_log(tmp_path / "log.csv", rows)
    config = configured("unused", **SETTINGS, **WATCHED, input__batch_records=4)

    def run(name):
        replay(ReplayJob([str(log)], tmp_path / name, config), ReplayProgress(), resume=True)
        paths = [*(tmp_path / name).glob("*.*"), *(tmp_path / name).glob("state/archive/**/*.*")]
        return {path.name: path.read_bytes() for path in paths}

    expected = run("calm")
    assert expected["communities.jsonl"].count(b'"shape":"ring"') == 20
    chaos = Chaos(monkeypatch, seed=4, files=4)
    assert chaos.survive(tmp_path / "rough" / "state", lambda: run("rough")) == expected
    assert chaos.crashes.total() >= 100
    assert not chaos.spared()
