"""What belongs to one call of a centrality or a clustering, beside the method's own settings."""

from collections.abc import Sequence
from dataclasses import dataclass

from numpy import int64
from numpy.typing import NDArray

from streamd.compute.pool import Pool
from streamd.graph.view import Direction


@dataclass(frozen=True)
class Options:
    direction: Direction = "directed"
    exact: bool = False  # refuse rather than estimate or truncate
    # The nodes whose scores are never estimated, by their numbers in the snapshot.
    watched: Sequence[int] | NDArray[int64] = ()
    pool: Pool | None = None  # a cluster to work on; None works on this machine
    seed: int = 0
    threads: int = 0  # 0 uses every core
