"""Ever shorter forms of an alert, for a receiver that will not take it whole."""

from collections.abc import Iterator, Mapping
from typing import Any

_KEPT = ("id", "name", "severity", "time", "status", "resolved_time", "link")
_LABELS = ("raised_from", "watched", "category")  # part of its identity at an Alertmanager
_EMPTY: Any = {"members": [], "evidence": [], "figures": {}, "community": None, "node": None}
_SUMMARY = "The receiver did not take this alert's text. The link leads to all of it."


def shorter_forms(report: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Each has half as many entries in its longest list; the last has only identity and link.

    They are marked `truncated`, and `omitted` counts what each list has lost at its end.
    """
    lengths = {name: len(it) for name, it in report.items() if isinstance(it, list | tuple) and it}
    limit = max(lengths.values(), default=0)
    while limit:
        limit //= 2
        omitted = {name: length - limit for name, length in lengths.items() if length > limit}
        cut = {name: report[name][:limit] for name in omitted}
        yield {**report, **cut, "truncated": True, "omitted": omitted}
    bare = {name: report[name] for name in (*_KEPT, *_LABELS) if name in report}
    yield {**bare, **_EMPTY, "summary": _SUMMARY, "truncated": True, "omitted": lengths}
