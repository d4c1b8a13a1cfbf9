"""What a detector is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

from connectors.section import Section
from streamd.compute.serialization import StateArrays
from streamd.detectors.screen import Screen
from streamd.findings.records import Shape, Transfer
from streamd.graph.spam import real_transfers
from streamd.graph.ticks import Check
from streamd.graph.ticks import Tick as Tick
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph

S = TypeVar("S", bound=Section)


class DetectorSection(Section, frozen=True):
    """What the table of every detector under `[detectors]` has."""

    enabled: bool = True


class Proposal(NamedTuple):
    """A group of addresses that may be a community."""

    members: frozenset[str]
    hits: int = 1  # how many times it was found
    round_trip: bool = False  # money went round these members once


class Pattern(NamedTuple):
    """Transfers in which money moves on. Connected patterns become one community, a flow."""

    shape: Shape
    transfers: Transfers
    centre: str = ""  # the pattern means nothing if this address turns out to be a service


class KnownGroups(Protocol):
    """The active communities, by their members."""

    def exactly(self, names: frozenset[str]) -> str | None:
        """The id of the one with just these members."""

    def related(self, names: frozenset[str]) -> set[str]:
        """The ids of those that resemble the set, hold most of it, or lie mostly in it."""


@dataclass(frozen=True)
class DetectorContext:
    graph: Graph
    known: KnownGroups
    screen: Screen  # of the tick that is being looked at
    seed: int = 0
    threads: int = 0


class Detector(Generic[S]):
    """Proposes groups from each tick's new transfers, at a cost that follows their number.

    Each proposal is taken in before the next is asked for, so a generator sees its effect in
    `context.known`. What is proposed must not depend on node numbers, which a restart changes.
    """

    name: ClassVar[str]  # of its table in the config, and of its state in a checkpoint
    Settings: ClassVar[type[Section]] = Section

    def __init__(self, settings: S, context: DetectorContext) -> None:
        self.settings, self.context, self.graph = settings, context, context.graph

    def transfers_in(self, tick: Tick) -> tuple[Transfer, ...]:
        """The tick's transfers as records. It is simple, but a kernel is far quicker."""
        return real_transfers(self.graph, tick.first)

    def make_check(self) -> Check | None:
        """What spares it the ticks in which it would find nothing. Without one it sees them all."""
        return None

    def begin_tick(self, tick: Tick) -> None:
        """Called before any detector's `on_tick`: the time to start work on another thread."""

    def on_tick(self, tick: Tick) -> Iterable[Proposal | Pattern]:
        """The groups that the tick's transfers complete or change."""
        return ()

    def on_idle(self) -> Iterable[Proposal]:
        """The groups from a few milliseconds of spare time."""
        return ()

    def support(self, members: Iterable[str]) -> float:
        """How often it has found this group lately, from 0 to 1. It counts when room is short."""
        return 0.0

    def saved(self) -> StateArrays:
        """Its state for a checkpoint, in arrays that it will not change afterwards."""
        return {}

    def load(self, saved: StateArrays) -> None:
        """Take up what `saved` gave. It is not called if the checkpoint has nothing for it."""


class FlowDetector(Detector[S]):
    """One that looks only at what the screen has picked from a tick."""

    def make_check(self) -> Check:
        return self.context.screen.check
