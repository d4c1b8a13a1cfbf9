"""State on its way to or from a checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

# Named one-dimensional arrays of plain numbers. Names nest with "/": "graph/weight".
StateArrays = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Pieces:
    """An array that is made a piece at a time, at least one, so that saving it takes no copy."""

    make: Callable[[], Iterator[NDArray[Any]]]


# What is to be saved.
LazyStateArrays = Mapping[str, NDArray[Any] | Pieces]


def materialize(saving: LazyStateArrays) -> StateArrays:
    """The same state, with every array in one piece."""
    return {
        name: np.concatenate([*array.make()]) if isinstance(array, Pieces) else array
        for name, array in saving.items()
    }


def nest(prefix: str, saved: Mapping[str, T]) -> dict[str, T]:
    """The same arrays, named `prefix/name`."""
    return {f"{prefix}/{name}": array for name, array in saved.items()}


def unnest(prefix: str, saved: StateArrays) -> dict[str, NDArray[Any]]:
    """The inverse of `nest`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): a for name, a in saved.items() if name.startswith(start)}


def pack(record: object) -> NDArray[np.uint8]:
    """A typed record as MessagePack, which unlike JSON keeps infinities."""
    return np.frombuffer(msgspec.msgpack.encode(record), np.uint8)


def unpack(array: NDArray[np.uint8], shape: type[T]) -> T:
    """The inverse of `pack`, checked against the type `shape`."""
    return msgspec.msgpack.decode(array.tobytes(), type=shape)
