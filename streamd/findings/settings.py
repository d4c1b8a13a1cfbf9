"""Watchlists and alert rules."""

from connectors.section import Section


class WatchSettings(Section, frozen=True):
    """The `[watch]` table."""


class RuleSettings(Section, frozen=True):
    """The `[rules]` table."""
