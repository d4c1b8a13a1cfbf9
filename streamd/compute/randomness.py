"""Counter-based random numbers: a draw depends on its key and counter, and on nothing else."""

from hashlib import blake2b
from typing import Any

import numpy as np

from streamd.compute.kernels import step


def key_for(seed: int, purpose: int) -> int:
    """A 64-bit key for `draw`, outside compiled code."""
    return int.from_bytes(blake2b(b"%d/%d" % (seed, purpose), digest_size=8).digest(), "little")


@step
def mix(value: Any) -> np.uint64:
    """The SplitMix64 finaliser: a bijection of 64-bit words that scatters every input bit."""
    word = np.uint64(value)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@step
def draw(key: Any, counter: Any) -> np.uint64:
    """Word number `counter` of the stream `key`. A word also serves as the key of a substream."""
    return mix(np.uint64(key) + (np.uint64(counter) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15))


@step
def below(word: np.uint64, bound: Any) -> int:
    """An integer in `range(bound)` from the high half of a word; `bound` is under 2**32."""
    return np.int64(((word >> np.uint64(32)) * np.uint64(bound)) >> np.uint64(32))  # type: ignore[return-value]


@step
def uniform(word: np.uint64) -> float:
    """A number in [0, 1)."""
    return np.float64(word >> np.uint64(11)) * 2.0**-53
