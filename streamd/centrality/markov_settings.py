"""Settings of Markov entropic centrality and absorption clustering."""

from connectors.section import Section


class MarkovSettings(Section, frozen=True):
    """The `[markov]` table."""


class AbsorptionSettings(Section, frozen=True):
    """The `[absorption]` table."""
