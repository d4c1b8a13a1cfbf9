"""Settings of the entropy walker."""

from typing import Annotated, Literal

from msgspec import Meta

from connectors.duration import Duration
from connectors.section import PositiveCount, Section, Share, duration

Size = Annotated[int, Meta(ge=2, le=200)]


class WalkerSettings(Section, frozen=True):
    """The `[walker]` table."""

    tour_length: Annotated[int, Meta(ge=2, le=1000)] = 30
    entropy_threshold: Share = 0.75
    min_size: Size = 3
    max_size: Size = 30
    min_cohesion: Share = 0.5
    min_hits: Annotated[int, Meta(ge=1, le=1000)] = 3
    similarity: Annotated[float, Meta(ge=0.1, le=1)] = 0.5
    recognise_returns: bool = True
    two_core: bool = True
    hub_degree: PositiveCount = 100
    tours_per_node: Annotated[int, Meta(ge=0, le=10_000)] = 24
    scout_share: Share = 0.25
    sweep_share: Annotated[float, Meta(ge=0, le=100)] = 0.1
    top_n: PositiveCount = 10_000
    half_life: Duration = duration("7d")
    evidence: Annotated[int, Meta(ge=1, le=10_000)] = 200
    bias: Literal["count", "amount", "twist"] = "count"
    twist_attribute: str = ""
    theta: Annotated[float, Meta(ge=-1e100, le=1e100)] = 1.0
    algorithm: Literal["refined", "literal"] = "refined"
    bucket: Literal["minhash", "frequent"] = "minhash"
    centrality: Literal["visits", "in-community"] = "visits"

    def __post_init__(self) -> None:
        if self.min_size > self.max_size:
            raise ValueError(f"min_size {self.min_size} is above max_size {self.max_size}")
        if not self.half_life > 0:
            raise ValueError("half_life must be longer than zero")
