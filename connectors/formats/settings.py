"""How input is read."""

from connectors.section import Section


class InputSettings(Section, frozen=True):
    """The `[input]` table."""
