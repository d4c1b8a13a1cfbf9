"""What a replay is asked to do, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from connectors.events import EventBatch, Reject
from connectors.own import NO_ADDRESSES, OwnAddresses
from connectors.tags import Tag
from streamd.alerts.backtest import RuleResult
from streamd.config import Config
from streamd.findings.records import Community, Summary


@dataclass(frozen=True)
class ReplayJob:
    """The input, the output folder and the settings."""

    files: Sequence[str]
    out: Path
    config: Config
    tags: tuple[Tag, ...] = ()
    labels: Mapping[str, bool] | None = None  # true for illicit nodes
    own: OwnAddresses = NO_ADDRESSES


@dataclass(frozen=True)
class ReplayProgress:
    """How a replay reports to its caller, and learns that it must stop."""

    notify: Callable[[str], None] = lambda _: None
    advance: Callable[[float, int], None] = lambda _share, _records: None
    wants_stop: Callable[[], bool] = lambda: False
    show_first_batch: Callable[[EventBatch], None] = lambda _: None

    def stop_if_asked(self, before: str) -> None:
        """Raise `StoppedError`, which says what the stop came `before`, if the caller wants one."""
        if self.wants_stop():
            raise StoppedError(f"stopped before {before}")


@dataclass(frozen=True)
class ReplayOutcome:
    """What the closing summary shows."""

    summary: Summary
    first_rejects: Sequence[Reject] = ()
    communities: int = 0
    best: Sequence[Community] = ()
    rules: Sequence[RuleResult] = ()  # empty without analysis
    notes: Sequence[str] = ()
    totals: Sequence[tuple[float, str]] = ()  # the window's amount and unit, for each asset


class StoppedError(InterruptedError):
    """The caller asked to stop."""
