"""Where state is kept, and for how long."""

from msgspec import field

from connectors.duration import Duration
from connectors.section import PositiveCount, Section


class StateSettings(Section, frozen=True):
    """The `[state]` table."""

    directory: str = "streamd-state"  # checkpoints and history; one daemon at a time
    # Wall-clock time between checkpoints: at most this much is read again after a crash.
    checkpoint_interval: Duration = field(default_factory=lambda: Duration.parse("5m"))
    # Event time for which the daemon keeps ended communities and resolved alerts.
    retention: Duration = field(default_factory=lambda: Duration.parse("90d"))
    outbox_limit: PositiveCount = 100_000  # alerts that may wait for one receiver
    # Start even if window, tick or max_edges no longer fit the state; what does not fit expires.
    adopt_settings: bool = False

    def __post_init__(self) -> None:
        if not self.directory:
            raise ValueError("directory must name a folder")
