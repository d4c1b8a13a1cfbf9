"""Where whole-graph work runs: on this machine's threads, or on a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

from streamd.compute.kernels import map_ranges

S = TypeVar("S")
T = TypeVar("T")


class Pool(Protocol):
    def map(self, work: Callable[[S, int, int], T], shared: S, size: int, grain: int) -> list[T]:
        """Call `work(shared, start, stop)` on each run of `grain` items; results in order.

        `work` is a module-level function that changes nothing and may be called twice. `shared`
        is sent to each worker once.
        """
        ...


@dataclass(frozen=True)
class LocalPool:
    """A `Pool` of this many threads; 0 uses every core."""

    threads: int = 0

    def map(self, work: Callable[[S, int, int], T], shared: S, size: int, grain: int) -> list[T]:
        return map_ranges(partial(work, shared), size, self.threads, grain)
