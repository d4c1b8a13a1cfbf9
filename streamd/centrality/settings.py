"""Settings of the centralities, and of the clusterings that build on them."""

from __future__ import annotations

import math
from typing import Annotated, Literal

from msgspec import Meta, field

from connectors.section import Section, Share
from streamd.graph.view import Weighting

Linkage = Literal["least", "mean", "greatest"]
_Exponent = Annotated[float, Meta(ge=-8, le=8)]
Measure = Literal["influence", "trust", "topic"]
Budget = Annotated[int, Meta(ge=1000, le=10**15)]


class MarkovSettings(Section, frozen=True):
    """The `[markov]` table."""

    weighting: Weighting = "none"  # what a walker weighs edges by: none, count or amount
    unit: Annotated[float, Meta(ge=0, le=1e300)] = 0.0  # divides weights; 0 takes their median
    beta: _Exponent = 1.0  # a weight is raised to this power
    steps: Annotated[int, Meta(ge=0, le=10_000)] = 0  # the most that a walk takes; 0 is unlimited
    stop_probability: Share = 0.0  # the same at every node; 0 stops with 1 / (out-weight + 2)
    # How much reaching a node counts: none, or the ratio or log_ratio of its weight to its degree.
    node_weight: Literal["none", "ratio", "log_ratio"] = "none"
    gamma: _Exponent = 1.0  # a node's weight is raised to this power
    # A score that is not exact has a standard error of 2.5 / sqrt(samples) bits. 0 takes 2,048, and
    # up to 8,192 where that is cheap; a replay goes down to 256 on a large window.
    samples: Annotated[int, Meta(ge=0, le=65_536)] = 0
    exact_top: Annotated[int, Meta(ge=0, le=100_000)] = 100  # highest scores solved exactly

    def __post_init__(self) -> None:
        if 0 < self.stop_probability < 1e-12:
            raise ValueError("stop_probability must be at least 1e-12, or 0 to stop by degree")


class AbsorptionSettings(Section, frozen=True):
    """The `[absorption]` table. The walk itself is set in `[markov]`.

    With `top`, `rounds` or `split_largest` set, the paper's steps run exactly as they say.
    """

    top: Share | None = None  # the share of nodes that are high-entropy, and join no two clusters
    rounds: Annotated[int, Meta(ge=0, le=100)] | None = None  # of agglomeration
    linkage: Linkage = "least"  # the probability between two clusters: least, mean or greatest
    split_largest: Annotated[int, Meta(ge=0, le=100)] = 0  # this many are clustered again

    @property
    def is_automatic(self) -> bool:
        """Whether streamd decides how far clusters are joined."""
        return self.top is None and self.rounds is None and not self.split_largest

    @property
    def high_share(self) -> float:
        """`top`, or the paper's 0.3."""
        return 0.3 if self.top is None else self.top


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
