"""Alerts that a receiver refuses in every form, so that they hold up no others."""

from __future__ import annotations

from typing import NamedTuple

_SOON_SECONDS = 30.0
_LATER_SECONDS = 3600.0


class _Refusal(NamedTuple):
    retry_time: float
    delivered: int  # how many alerts the receiver had taken by then
    is_proven: bool


class SetAside:
    """They stay in the outbox. A receiver with a wrong token refuses them all, so each is tried
    again soon, and only hourly once it has been refused both before and after another was taken.
    """

    def __init__(self) -> None:
        self._refusals: dict[str, _Refusal] = {}

    def __len__(self) -> int:
        return len(self._refusals)

    def __contains__(self, alert_id: str) -> bool:
        return alert_id in self._refusals

    def add(self, alert_id: str, now: float, delivered: int) -> bool:
        """Note a refusal. Returns whether the fault is now known to be the alert's."""
        before = self._refusals.get(alert_id)
        is_proven = before is not None and (before.is_proven or delivered > before.delivered)
        wait = _LATER_SECONDS if is_proven else _SOON_SECONDS
        self._refusals[alert_id] = _Refusal(now + wait, delivered, is_proven)
        return is_proven

    def discard(self, alert_id: str) -> None:
        """It was taken after all."""
        self._refusals.pop(alert_id, None)

    def keep_only(self, alert_ids: list[str]) -> None:
        """Forget the others, which have left the outbox by another way."""
        self._refusals = {id: self._refusals[id] for id in alert_ids}

    def ids(self) -> list[str]:
        """Of all that are set aside."""
        return list(self._refusals)

    def resting(self, now: float) -> list[str]:
        """The ids that are not due for another try."""
        return [id for id, refusal in self._refusals.items() if refusal.retry_time > now]
