"""Where state is kept, and for how long."""

from connectors.section import Section


class StateSettings(Section, frozen=True):
    """The `[state]` table."""
