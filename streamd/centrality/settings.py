"""Settings of the flow, density and twisted methods."""

from connectors.section import Section


class FlowSettings(Section, frozen=True):
    """The `[flow]` table."""


class DensitySettings(Section, frozen=True):
    """The `[density]` table."""


class TwistedSettings(Section, frozen=True):
    """The `[twisted]` table."""
