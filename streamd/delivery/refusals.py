"""Alerts that a receiver refuses: each is shortened, and if that does not help, set aside."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

_SOON_SECONDS = 30.0
_LATER_SECONDS = 3600.0
# What the shortest form keeps. Alertmanager identifies an alert by some of these.
_KEPT = (
    *("id", "name", "severity", "time", "status", "resolved_time", "link", "watched", "category"),
    *("raised_from", "raised_time", "case", "merged_into", "taken_back"),
)
_SUMMARY = "The receiver did not take this alert's text. The link leads to all of it."


def shorter_forms(report: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Ever shorter forms of an alert: its lists are halved until only identity and link are left.

    They are marked `truncated`, and `omitted` counts what each list has lost at its end.
    """
    lists = {name: it for name, it in report.items() if isinstance(it, list | tuple)}
    lengths = {name: len(it) for name, it in lists.items() if it}
    limit = max(lengths.values(), default=0)
    while limit:
        limit //= 2
        omitted = {name: length - limit for name, length in lengths.items() if length > limit}
        cut = {name: report[name][:limit] for name in omitted}
        yield {**report, **cut, "truncated": True, "omitted": omitted}
    bare: dict[str, Any] = {
        name: [] if name in lists else report[name] for name in (*_KEPT, *lists)
    }
    bare |= {"figures": {}, "community": None, "node": None, "resolution": ""}
    yield {**bare, "summary": _SUMMARY, "truncated": True, "omitted": lengths}


class _Refusal(NamedTuple):
    retry_time: float
    delivered: int  # how many alerts the receiver had taken by then
    is_proven: bool  # to be the alert's fault, and not the receiver's


class SetAside(dict[str, _Refusal]):
    """By id, the alerts that were refused in every form. They stay in the outbox.

    A receiver with a wrong token refuses everything, so each is tried again soon. One that is
    refused both before and after another alert was taken is itself at fault, and is tried hourly.
    """

    def add(self, alert_id: str, now: float, delivered: int) -> bool:
        """Note a refusal. Returns whether the fault is now known to be the alert's."""
        before = self.get(alert_id)
        is_proven = before is not None and (before.is_proven or delivered > before.delivered)
        wait = _LATER_SECONDS if is_proven else _SOON_SECONDS
        self[alert_id] = _Refusal(now + wait, delivered, is_proven)
        return is_proven

    def resting(self, now: float) -> list[str]:
        """The ids that are not due for another try."""
        return [id for id, refusal in self.items() if refusal.retry_time > now]
