"""Where alerts go."""

from connectors.section import Section


class SinkSettings(Section, frozen=True):
    """The `[alerts]` table."""
