"""What an answer covers, and why it may be incomplete."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Literal

import msgspec

from connectors.archive.layout import Manifest
from connectors.wording import counted, moment
from streamd.archive.view import View
from streamd.graph.window import Graph

Source = Literal["archive", "window"]

_NAMED_FILES = 3


class Coverage(msgspec.Struct, frozen=True):
    """The transfers that were searched for an answer."""

    source: Source
    since: float | None  # both None before the first transfer
    until: float | None
    incomplete: tuple[
        str, ...
    ]  # a clause for each reason why it may lack some; none if all is well
    summary: str

    @classmethod
    def of(
        cls,
        source: Source,
        since: float | None,
        until: float | None,
        incomplete: Iterable[str] = (),
    ) -> Coverage:
        reasons = tuple(dict.fromkeys(incomplete))
        if since is None or until is None:
            summary = "There is no transfer yet."
        else:
            summary = f"This covers the {source}, from {moment(since)} to {moment(until)}."
        if reasons:
            summary += f" It is incomplete: {'; '.join(reasons)}."
        return cls(source, since, until, reasons, summary)

    def qualified(self, sentence: str) -> str:
        """An answer's sentence, which says "No:" only if the search was complete."""
        is_too_sure = self.incomplete and sentence.startswith("No:")
        return f"Incomplete:{sentence.removeprefix('No:')}" if is_too_sure else sentence

    def lacking(self, *reasons: str) -> Coverage:
        """The same, with further reasons for being incomplete."""
        return self.of(self.source, self.since, self.until, (*self.incomplete, *reasons))


def of_window(graph: Graph, began: float | None, time: float) -> Coverage:
    """The window at this time, of a stream whose first record has the time `began`."""
    if began is None or not math.isfinite(time):
        return Coverage.of("window", None, None)
    since = max(began, graph.horizon - (graph.clock - time))
    return Coverage.of("window", min(since, time), time)


def of_archive(manifest: Manifest, *times: float | None) -> Coverage:
    """All of an archive, with what its limits have dropped and what it never had.

    It reaches the `times` too, though its manifest does not say so yet.
    """
    ends = (manifest.first_time, manifest.last_time, *times)
    known = [it for it in ends if it is not None and math.isfinite(it)]
    since, until = min(known, default=None), max(known, default=None)
    return Coverage.of("archive", since, until, manifest.losses())


def of_view(view: View) -> Coverage:
    """All of an archive, less the damaged files that its reader has met."""
    named, others = list(view.damage)[:_NAMED_FILES], len(view.damage) - _NAMED_FILES
    more = [f"{counted(others, 'more file')} cannot be read"] if others > 0 else []
    return of_archive(view.manifest).lacking(*named, *more)
