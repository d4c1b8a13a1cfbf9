"""Settings of the daemon."""

from typing import Literal

from msgspec import field

from connectors.duration import Duration
from connectors.section import Count, PositiveCount, Section


class DaemonSettings(Section, frozen=True):
    """The `[daemon]` table."""

    # Wall-clock silence after which the open tick closes.
    quiet: Duration = field(default_factory=lambda: Duration.parse("1s"))
    overload_lag: PositiveCount = 100_000  # unread records above which analysis may be shed
    # For how long such a lag must keep growing before it is.
    overload_after: Duration = field(default_factory=lambda: Duration.parse("30s"))
    alerts_per_minute: Count = 60  # for each Alertmanager and webhook; 0 lifts the limit
    memory_limit_mb: Count = 0  # 0 reads the limit of the container or the machine
    log_format: Literal["text", "json"] = "text"
