"""What belongs to one call of a whole-graph method, beside its settings."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from streamd.compute.pool import Pool
from streamd.graph.view import Direction


@dataclass(frozen=True)
class Options:
    direction: Direction = "directed"
    exact: bool = False  # refuse rather than estimate or truncate
    # The snapshot's numbers of the nodes whose scores are never estimated.
    watched: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    pool: Pool | None = None
