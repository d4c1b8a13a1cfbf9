"""Settings of the periodic recompute, and of the methods that it runs."""

from typing import Annotated, NamedTuple

from msgspec import Meta

from connectors.duration import Duration
from connectors.section import PositiveCount, Section, duration
from streamd.centrality.settings import (
    AbsorptionSettings,
    DensitySettings,
    FlowSettings,
    MarkovSettings,
    TwistedSettings,
)
from streamd.graph.view import Direction
from streamd.recompute.methods import CentralityMethod, ClusterMethod
from streamd.walker.settings import WalkerSettings


class RecomputeSettings(Section, frozen=True):
    """The `[recompute]` table."""

    centralities: tuple[CentralityMethod, ...] = ("markov",)  # the first is shown by default
    clusterings: tuple[ClusterMethod, ...] = ("absorption",)  # likewise
    direction: Direction = "directed"  # directed, reversed or undirected
    # Whether walks end at addresses that behave as services, as they do at tagged ones. Unset, they
    # do on payments: not on an undirected graph, or one of ratings or without weights.
    end_at_likely_services: bool | None = None
    periodic: bool = True  # false leaves only the recompute that ends a replay
    # The least event time between two recomputes.
    interval: Duration = duration("10m")
    # Transfers added or removed between two recomputes, at least, as a share of the window.
    # Unset, it is 0.01 in the daemon, and from 0.5 to 4 in a replay, rising with the window's size.
    change: Annotated[float, Meta(ge=0, le=1000)] | None = None
    max_edges: PositiveCount = 10_000_000  # of a larger window it reads the latest transfers
    scheduler: str = ""  # a Dask scheduler to work on, such as tcp://10.0.0.5:8786

    def __post_init__(self) -> None:
        for key in ("centralities", "clusterings"):
            if len(set(methods := getattr(self, key))) < len(methods):
                raise ValueError(f"{key} names a method twice; list each once")


class MethodSettings(NamedTuple):
    """All that a whole-graph method may read. Each field is the config's of the same name."""

    markov: MarkovSettings
    absorption: AbsorptionSettings
    flow: FlowSettings
    density: DensitySettings
    twisted: TwistedSettings
    walker: WalkerSettings
    seed: int
    threads: int
