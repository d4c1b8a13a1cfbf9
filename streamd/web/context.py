"""What the dashboard and the report read from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import msgspec

if TYPE_CHECKING:
    from streamd.engine import Engine
    from streamd.state.history import History


class StreamStatus(msgspec.Struct, frozen=True):
    """How the feed is doing."""

    mode: Literal["live", "demo", "replay"]
    source: str = ""  # for people to read; never holds a secret
    problems: tuple[str, ...] = ()  # plain sentences; none while all is well
    lag: int | None = None  # records not read yet
    events_per_second: float | None = None  # lately, by the wall clock


@dataclass(frozen=True)
class RequestContext:
    engine: Engine
    history: History
    stream: Callable[[], StreamStatus]  # cheap, and safe on any thread
