"""Settings of the daemon and of its HTTP server."""

from typing import Literal

from msgspec import field

from connectors.secrets import Guarded
from connectors.section import Count, PositiveCount, Section
from streamd.duration import Duration


class DaemonSettings(Section, frozen=True):
    """The `[daemon]` table."""

    # Wall-clock silence after which the open tick closes.
    quiet: Duration = field(default_factory=lambda: Duration.parse("1s"))
    overload_lag: PositiveCount = 100_000  # unread records above which analysis may be shed
    # For how long such a lag must keep growing before it is.
    overload_after: Duration = field(default_factory=lambda: Duration.parse("30s"))
    alerts_per_minute: Count = 60  # for each Alertmanager and webhook; 0 lifts the limit
    log_format: Literal["text", "json"] = "text"


class ServerSettings(Guarded, frozen=True):
    """The `[server]` table."""

    listen: str = "127.0.0.1:9464"  # beyond loopback it needs a token, or allow_anonymous
    token: str = ""  # better given as STREAMD_SERVER_TOKEN, or in token_file
    token_file: str = ""
    allow_anonymous: bool = False  # serve beyond loopback without a token
    hosts: tuple[str, ...] = ()  # further Host names to accept on loopback without a token
    tls_certificate: str = ""  # a PEM chain; turns HTTPS on
    tls_key: str = ""  # its PEM key, unless the certificate file holds it

    def __post_init__(self) -> None:
        self.address()
        if self.tls_key and not self.tls_certificate:
            raise ValueError("tls_key needs tls_certificate")

    def address(self) -> tuple[str, int]:
        """The host and port of `listen`. `:9464` means every interface."""
        host, colon, port = self.listen.rpartition(":")
        if not (colon and port.isascii() and port.isdigit() and int(port) < 65536):
            raise ValueError(f'listen must be HOST:PORT, like 127.0.0.1:9464, not "{self.listen}"')
        return host.strip("[]") or "0.0.0.0", int(port)
