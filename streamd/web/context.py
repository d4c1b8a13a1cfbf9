"""What the dashboard and the report read from."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import msgspec

from streamd.archive.past import Kept, Past
from streamd.archive.watching import recall
from streamd.engine import Engine
from streamd.findings.records import Findings
from streamd.graph.spellings import node_named, possible_names
from streamd.state.history import History
from streamd.state.inputs import Inputs


class StreamStatus(msgspec.Struct, frozen=True):
    """How the feed is doing."""

    mode: Literal["live", "demo", "replay"]
    source: str = ""  # for people to read; never holds a secret
    problems: tuple[str, ...] = ()  # plain sentences; none while all is well
    lag: int | None = None  # records not read yet
    events_per_second: float | None = None  # lately, by the wall clock
    silent_seconds: float | None = None  # since the last event, or a stalled chain's last block
    silent: bool = False  # for so long that it is among the problems
    unseen: str = ""  # a sentence, if the source cannot see some kind of payment


@dataclass(frozen=True)
class RequestContext:
    engine: Engine
    history: History
    stream: Callable[[], StreamStatus]  # cheap, and safe on any thread
    # It returns once the engine has the notes' labels of the given addresses, or else of all.
    apply_labels: Callable[..., None] = lambda *addresses: None
    inputs: Inputs = field(default_factory=Inputs)
    # It has the graph told of a change to an address of ours, before any later transfer.
    apply_own: Callable[[str], None] = lambda address: None
    archive: Kept | None = None

    def __post_init__(self) -> None:
        self.engine.graph.bridges = self.history.notes.bridges()

    @cached_property
    def past(self) -> Past:
        """For the questions that do not end where the window does."""
        return Past.of(self.engine, self.archive)

    def node_named(self, typed: str) -> str:
        """The name under which the window, or else the archive or the history, knows an address."""
        graph, history = self.engine.graph, self.history
        name, names = node_named(graph, typed), possible_names(typed, graph.former_names)
        with graph.lock:
            if len(names) < 2 or name != names[0] or graph.find(name) >= 0:
                return name
        if archived := self.past.known(names):
            return archived[0]
        for other in names:
            if history.count_alerts(node=other) or history.count_communities(member=other):
                return other
        return name

    @classmethod
    def of_replay(
        cls,
        engine: Engine,
        history: History,
        source: str,
        inputs: Inputs,
        archive: Kept | None = None,
    ) -> RequestContext:
        """For a finished replay, with the labels and addresses that were added in its folder.

        Alerts that watching raises go to a copy of the history: the replay's files stay as they
        are, and the labels raise their alerts anew when it is next opened.
        """
        lock, past = threading.Lock(), Past.of(engine, archive)
        engine.await_pasts(engine.watchlist.watched)

        def apply_labels(*addresses: str) -> None:
            with lock:
                engine.set_labels(history.notes.label_tags(addresses))
                found = [engine.close_tick()]
                while engine.awaited:
                    done, answer = recall(past, [*engine.awaited], engine.monitor.trackers)
                    found.append(engine.recall(done, answer.value if answer else None))
                if (findings := Findings.concat(found)) != Findings():
                    history.database.work_on_copy()
                    history.record(findings)

        def apply_own(*addresses: str) -> None:
            with lock, engine.graph.lock:
                engine.watchlist.ours.mark_noted(addresses)

        added = history.notes.noted().own
        for address, customer in zip(
            added.addresses.to_pylist(), added.customers.to_pylist(), strict=True
        ):
            engine.watchlist.ours.note(address, customer)
        apply_own(*added.addresses.to_pylist())
        apply_labels()
        status = StreamStatus("replay", source)
        return cls(engine, history, lambda: status, apply_labels, inputs, apply_own, archive)
