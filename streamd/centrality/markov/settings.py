"""Settings of Markov entropic centrality and absorption clustering."""

from typing import Annotated, Literal

from msgspec import Meta

from connectors.section import Section, Share
from streamd.graph.view import Weighting

Linkage = Literal["least", "mean", "greatest"]
_Exponent = Annotated[float, Meta(ge=-8, le=8)]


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
