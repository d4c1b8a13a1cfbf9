"""Settings of the flow, density and twisted methods."""

import math
from typing import Annotated, Literal

from msgspec import Meta, field

from connectors.section import Section, Share
from streamd.graph.view import Weighting

Measure = Literal["influence", "trust", "topic"]
Budget = Annotated[int, Meta(ge=1000, le=10**15)]


class FlowSettings(Section, frozen=True):
    """The `[flow]` table: the `path` and `flow` centralities, and `trace`."""

    weighting: Weighting = "amount"  # what a flow splits by; `path` always splits evenly
    # What stays at a node: what it did not pass on, or only the weight of its self-loop.
    stopping: Literal["balance", "loop"] = "balance"
    scale: Literal["none", "linear", "sqrt", "log"] = "none"  # multiplies scores by volume
    volume: str = ""  # a node attribute to scale by, in place of the amount that the node handled
    prune: Annotated[float, Meta(ge=1e-15, le=0.1)] = 1e-6  # smaller shares are not followed
    budget: Budget = 500_000_000  # edges to follow in all, before pruning more coarsely


class DensitySettings(Section, frozen=True):
    """The `[density]` table: the `density` and `clique` centralities, and `cdce`."""

    seeds: Literal["density", "clique", "degree"] = "density"  # the measure whose peaks seed cdce
    cores: bool = True  # grow a core around each seed before labels spread
    # A neighbour votes with its link's strength, or with that over its strongest link's.
    # "best" tries both and keeps the higher modularity.
    votes: Literal["best", "strength", "relative"] = "best"
    budget: Budget = 1_000_000_000  # steps to spend on listing maximal cliques


class TwistedSettings(Section, frozen=True):
    """The `[twisted]` table: `influence`, `trust`, `topic`, and `twisted` clusters."""

    # The base sample: an edge, a walk of one or two steps, or a step of the PageRank chain.
    sampler: Literal["edge", "walk", "pagerank"] = "walk"
    weighting: Weighting = "none"  # what the base sample favours
    two_step_share: Share = 0.3  # how many of the walks take two steps
    damping: Annotated[float, Meta(ge=0, le=0.99)] = 0.85  # how often PageRank follows an edge
    theta: tuple[float, ...] = ()  # the twist, one value for each measure; empty picks one
    target: tuple[float, ...] = ()  # the mean of each measure, from which theta is solved
    end: Literal["out", "in"] = "out"  # rank the nodes where paths start, or where they end
    topic: dict[str, float] = field(default_factory=dict)  # weights of node attributes; empty: all
    # Over this many hops, a node with no topic of its own takes the mean of its neighbours'.
    spread: Annotated[int, Meta(ge=0, le=20)] = 0
    # Measures that twist the sample as well as the method's own, making theta a vector.
    also: tuple[Measure, ...] = ()
    # What `twisted` clusters by.
    cluster_by: Literal["distance", "cohesion", "sample", "influence", "trust", "topic"] = (
        "distance"
    )
    distance: str = ""  # the edge attribute that holds distances, or "weight"; empty: 1 / weight
    points: tuple[str, ...] = ()  # node attributes that are coordinates, in place of edge distances

    def __post_init__(self) -> None:
        if self.theta and self.target:
            raise ValueError("give theta or target, not both")
        if not all(map(math.isfinite, (*self.theta, *self.target, *self.topic.values()))):
            raise ValueError("theta, target and the topic's weights must be finite")
