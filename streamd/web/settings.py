"""Settings of the dashboard."""

from connectors.section import Section


class DashboardSettings(Section, frozen=True):
    """The `[dashboard]` table."""
