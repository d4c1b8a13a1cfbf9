"""What the watchlists say about an address, in the few words that fit beside its name."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from typing import TYPE_CHECKING

import msgspec

if TYPE_CHECKING:
    from streamd.alerts.monitor import Monitor


class LabelledAddress(msgspec.Struct, frozen=True):
    node: str
    label: str  # its tags; empty if it has none
    watched: bool


Labeller = Callable[[str], LabelledAddress]


def labeller(monitor: Monitor) -> Labeller:
    """A function from an address to its label, by the watchlists as they are now."""
    watched = monitor.watched

    def label(name: str) -> LabelledAddress:
        at = bisect_left(watched, name)
        is_watched = at < len(watched) and watched[at] == name
        words = (tag.label or tag.abuse or tag.category for tag in monitor.tags_of(name))
        text = ", ".join(dict.fromkeys(filter(None, words)))
        return LabelledAddress(name, text or ("watched" if is_watched else ""), is_watched)

    return label
