"""What the dashboard and the report read from."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import msgspec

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


@dataclass(frozen=True)
class RequestContext:
    engine: Engine
    history: History
    stream: Callable[[], StreamStatus]  # cheap, and safe on any thread
    apply_labels: Callable[[], None] = lambda: None  # returns once the engine has the notes' labels
    inputs: Inputs = field(default_factory=Inputs)

    def node_named(self, typed: str) -> str:
        """The name under which the window, or else the history, knows an address."""
        graph, history = self.engine.graph, self.history
        name, names = node_named(graph, typed), possible_names(typed, graph.former_names)
        with graph.lock:
            if len(names) < 2 or name != names[0] or graph.find(name) >= 0:
                return name
        for other in names:
            if history.count_alerts(node=other) or history.count_communities(member=other):
                return other
        return name

    @classmethod
    def of_replay(
        cls, engine: Engine, history: History, source: str, inputs: Inputs
    ) -> RequestContext:
        """For a finished replay, with the labels that were written in its folder.

        Alerts that watching raises go to a copy of the history: the replay's files stay as they
        are, and the labels raise their alerts anew when it is next opened.
        """
        lock = threading.Lock()

        def apply_labels() -> None:
            with lock:
                if (tags := history.notes.with_labels(engine.tags)) == engine.tags:
                    return
                engine.reconfigure(engine.config, tags)
                if (findings := engine.close_tick()) != Findings():
                    history.database.work_on_copy()
                    history.record(findings)

        apply_labels()
        return cls(engine, history, lambda: StreamStatus("replay", source), apply_labels, inputs)
