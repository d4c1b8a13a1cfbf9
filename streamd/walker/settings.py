"""Settings of the walker and of the search for round trips."""

from connectors.section import Section


class WalkerSettings(Section, frozen=True):
    """The `[walker]` table."""


class CycleSettings(Section, frozen=True):
    """The `[cycles]` table."""
