"""What every community has, whatever found it: an id, a history, and perhaps an earlier life."""

from __future__ import annotations

from collections.abc import Sequence
from hashlib import blake2b

import msgspec

from streamd.findings.records import Change, Community
from streamd.walker.similar import Signatures, signature_of

_HISTORY = 100  # changes kept: the first and the latest
_REMEMBERED = 50_000  # ended communities


def new_id(names: Sequence[str], now: float, changes: int, *more: str) -> str:
    """The same for the same members at the same point of the same stream."""
    return blake2b(msgspec.json.encode([names, now, changes, *more]), digest_size=6).hexdigest()


def extended(history: tuple[Change, ...], change: Change) -> tuple[Change, ...]:
    return history[:1] + (*history[1:], change)[1 - _HISTORY :] if history else (change,)


class EndedGroups:
    """Communities that have dissolved, each as a MinHash signature of 256 bytes."""

    def __init__(self, similarity: float, enabled: bool = True) -> None:
        self._sets, self._enabled = Signatures(similarity), enabled

    def remember(self, community: Community) -> None:
        if self._enabled:
            self._sets.add(community.id, signature_of(community.members))
            if len(self._sets.by_label) > _REMEMBERED:
                self._sets.remove(next(iter(self._sets.by_label)))

    def like(self, members: Sequence[str]) -> str | None:
        """The id of the one that had most nearly these members, if any is similar enough."""
        return self._sets.most_like(signature_of(members)) if self._sets.by_label else None

    def saved(self) -> dict[str, bytes]:
        return dict(self._sets.by_label)

    def load(self, signatures: dict[str, bytes]) -> None:
        for label, signature in signatures.items():
            self._sets.add(label, signature)
