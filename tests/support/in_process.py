"""The daemon's parts inside the test's process: a scripted source, a receiver, and no threads."""

from concurrent.futures import Future
from dataclasses import dataclass, field

import numpy as np

from connectors.events import EventBatch
from connectors.sinks import Sink
from connectors.sources.live import LiveSource
from streamd.compute.workers import Workers
from streamd.config_loader import load_config
from streamd.daemon.daemon import Daemon, DaemonParts
from streamd.web.metrics import Metrics

START = 1_700_000_040.0


@dataclass
class Inbox(Sink):
    name: str = "inbox"
    pages: bool = True
    resend_seconds: float | None = None
    down: bool = False
    alerts: list = field(default_factory=list)

    def send(self, alerts):
        if self.down:
            raise ConnectionRefusedError("the receiver is down")
        self.alerts += alerts

    def reports(self):
        return [(alert["id"], alert["status"]) for alert in self.alerts]


class Script(LiveSource):
    """A source that returns a list's batches, which may still be growing, and raises its errors."""

    def __init__(self, batches, position=None):
        self.batches, self.done = batches, int(position or 0)

    def poll(self, timeout_seconds):
        if self.done == len(self.batches):
            return None
        if isinstance(batch := self.batches[self.done], Exception):
            raise batch
        self.done += 1
        return batch

    def position(self):
        return b"%d" % self.done


class InlineWorkers(Workers):
    """Runs each background job at once, so that a seed decides the order of everything."""

    def worker(self, name, niceness=0):
        return self

    def submit(self, job):
        future = Future()
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)
        return future


def parts_of(config, batches, *sinks):
    return DaemonParts("live", "a script", lambda at: Script(batches, at), lambda: config, sinks)


def configured(folder, **settings):
    """Write `a__b` for the setting `a.b`."""
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    return load_config(
        overrides={"state.directory": str(folder), "server.listen": "127.0.0.1:0", **settings}
    )


def open_daemon(config, batches, *sinks, metrics=None):
    return Daemon(
        config, parts_of(config, batches, *sinks), metrics or Metrics(), InlineWorkers(), ""
    )


def ring_rows(name, start, size=5, laps=3):
    """Source, target, weight and time of money that goes round, a hop every ten seconds."""
    return [
        (f"{name}{hop % size}", f"{name}{(hop + 1) % size}", 100.0 - hop / 10, start + 10 * hop)
        for hop in range(size * laps)
    ]


def batch_of(rows):
    return EventBatch.of_edges(*zip(*rows, strict=True))


def ring(name, start=START):
    return batch_of(ring_rows(name, start))


def planted_log(seed, rings, seconds_apart=400):
    """Rows in time order: rings named `r0-`, `r1-` and so on, amid payments that form no cycle."""
    random = np.random.default_rng(seed)
    rows = [
        row
        for number in range(rings)
        for row in ring_rows(
            f"r{number}-", START + number * seconds_apart, int(random.integers(4, 8))
        )
    ]
    for number, time in enumerate(random.integers(0, rings * seconds_apart, 20 * rings)):
        rows.append(
            (f"shop{random.integers(9)}", f"c{number}", 1.0 + number % 7, START + int(time))
        )
    return sorted(rows, key=lambda row: row[3])


def write_log(path, rows):
    lines = ["source,target,weight,time", *(",".join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines) + "\n")
    return path
