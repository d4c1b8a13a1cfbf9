"""What whole-graph methods return. Arrays are indexed like the snapshot's nodes."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Scores:
    values: NDArray[np.float64]  # (n,) NaN for a relay
    truncated: bool = False  # a work budget ran out; `notes` says what that cost
    notes: tuple[str, ...] = ()  # sentences for the user
    figures: Mapping[str, float] = field(default_factory=dict)  # "centralization", "theta"
    columns: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)  # (n,) "residual"


@dataclass(frozen=True)
class Clusters:
    labels: NDArray[np.int64]  # (n,) -1 for a relay
    truncated: bool = False
    notes: tuple[str, ...] = ()
    figures: Mapping[str, float] = field(default_factory=dict)  # "modularity"
    levels: tuple[NDArray[np.int64], ...] = ()  # finer partitions that led here, finest first
