"""Noticing that most records no longer reach the window."""

from __future__ import annotations

import numpy as np

_KEEP = 0.98  # of its weight, at each later record: so the last fifty or so count
_LEAST_RECORDS = 8.0  # by weight, which ten in a row have
_CAUSES = (
    "are older than the window",
    "are stamped too far ahead",
    "cannot be read",
)


class Dropping:
    """Recent records by their fate. It goes by records, not time: silence clears nothing."""

    def __init__(self) -> None:
        self._weights = np.zeros(1 + len(_CAUSES))

    def observe(self, accepted: int, late: int, early: int, unreadable: int) -> None:
        """Count one batch."""
        counts = np.array([accepted, late, early, unreadable])
        if total := counts.sum():
            kept = _KEEP**total
            self._weights = self._weights * kept + counts / total * (1 - kept) / (1 - _KEEP)

    @property
    def share(self) -> float:
        """Of the recent records, 0 to 1; 0 until enough were dropped to tell."""
        weights = self._weights
        dropped = weights[1:].sum()
        return float(dropped / weights.sum()) if dropped >= _LEAST_RECORDS else 0.0

    @property
    def are_late(self) -> bool:
        """Whether most are dropped, and chiefly for their age."""
        return self.share > 0.5 and bool(self._weights[1:].argmax() == 0)

    @property
    def problem(self) -> str:
        """Empty unless most are dropped."""
        if self.share <= 0.5:
            return ""
        return f"Most records are being dropped: they {_CAUSES[self._weights[1:].argmax()]}."
