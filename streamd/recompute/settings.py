"""Settings of the periodic recompute."""

from connectors.section import Section


class RecomputeSettings(Section, frozen=True):
    """The `[recompute]` table."""
