"""Settings of the daemon and of its HTTP server."""

from connectors.section import Section


class DaemonSettings(Section, frozen=True):
    """The `[daemon]` table."""


class ServerSettings(Section, frozen=True):
    """The `[server]` table."""
