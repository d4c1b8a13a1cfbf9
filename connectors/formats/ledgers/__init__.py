"""Ledgers of accounts. A layout is one module with a `Profile`, and one line in `PROFILES`."""

from __future__ import annotations

from collections.abc import Collection

from connectors.formats.ledgers import ethereum_etl
from connectors.formats.ledgers.profile import Profile

PROFILES: tuple[Profile, ...] = (ethereum_etl.PROFILE,)


def profile_of(fields: Collection[str]) -> Profile | None:
    """The first profile that recognises a record by the names of its fields."""
    return next((profile for profile in PROFILES if profile.matches(fields)), None)
