"""Settings of the layers above the engine: the daemon, its state, its server and dashboard."""

from ipaddress import ip_network
from typing import Literal

from connectors.duration import Duration
from connectors.secrets import Guarded
from connectors.section import Count, NotNegative, PositiveCount, Section, duration


class DaemonSettings(Section, frozen=True):
    """The `[daemon]` table."""

    # Wall-clock silence after which the open tick closes.
    quiet: Duration = duration("1s")
    overload_lag: PositiveCount = 100_000  # unread records above which analysis may be shed
    # For how long such a lag must keep growing before it is.
    overload_after: Duration = duration("30s")
    alerts_per_minute: Count = 60  # for each Alertmanager and webhook; 0 lifts the limit
    memory_limit_mb: Count = 0  # 0 reads the limit of the container or the machine
    log_format: Literal["text", "json"] = "text"


class StateSettings(Section, frozen=True):
    """The `[state]` table."""

    directory: str = "streamd-state"  # checkpoints and history; one daemon at a time
    # Wall-clock time between checkpoints: at most this much is read again after a crash.
    checkpoint_interval: Duration = duration("5m")
    # Event time for which the daemon keeps ended communities and resolved alerts.
    retention: Duration = duration("90d")
    outbox_limit: PositiveCount = 100_000  # alerts that may wait for one receiver
    # Start even if window, tick or max_edges no longer fit the state; what does not fit expires.
    adopt_settings: bool = False

    def __post_init__(self) -> None:
        if not self.directory:
            raise ValueError("directory must name a folder")


class ArchiveSettings(Section, frozen=True):
    """The `[archive]` table."""

    enabled: bool = True  # keep every transfer in the state folder, beyond the window
    max_gb: NotNegative = 0.0  # beyond this size the oldest go; 0 is half of the folder's disk
    max_age: Duration = duration("all")  # event time after which a transfer goes
    # An archive of up to so many rows is held in memory once screenings are asked; 0 is never.
    max_rows_in_memory: Count = 2_000_000


class ServerSettings(Guarded, frozen=True):
    """The `[server]` table."""

    listen: str = "127.0.0.1:9464"  # beyond loopback it needs a token, users, or allow_anonymous
    token: str = ""  # better given as STREAMD_SERVER_TOKEN, or in token_file
    token_file: str = ""
    allow_anonymous: bool = False  # serve beyond loopback without a token
    hosts: tuple[str, ...] = ()  # further Host names to accept on loopback without a token
    tls_certificate: str = ""  # a PEM chain; turns HTTPS on
    tls_key: str = ""  # its PEM key, unless the certificate file holds it
    proxy_header: str = ""  # in which a proxy names the user whom it has signed in
    proxy_peers: tuple[str, ...] = ()  # the addresses or networks from which that is believed
    # The role of a name from the proxy that is no user here; "none" refuses it.
    proxy_role: Literal["none", "viewer", "analyst", "admin"] = "none"
    proxy_sign_out_url: str = ""  # where Sign out leads someone who came through the proxy

    def __post_init__(self) -> None:
        self.address()
        if bool(self.proxy_header) != bool(self.proxy_peers):
            raise ValueError("proxy_header and proxy_peers go together")
        for peer in self.proxy_peers:
            try:
                ip_network(peer)
            except ValueError as error:
                raise ValueError(f"proxy_peers takes addresses and networks: {error}") from None
        if (url := self.proxy_sign_out_url) and not url.startswith(("/", "http://", "https://")):
            raise ValueError("proxy_sign_out_url must start with /, http:// or https://")
        if self.tls_key and not self.tls_certificate:
            raise ValueError("tls_key needs tls_certificate")

    def address(self) -> tuple[str, int]:
        """The host and port of `listen`. `:9464` means every interface."""
        host, colon, port = self.listen.rpartition(":")
        if not (colon and port.isascii() and port.isdigit() and int(port) < 65536):
            raise ValueError(f'listen must be HOST:PORT, like 127.0.0.1:9464, not "{self.listen}"')
        return host.strip("[]") or "0.0.0.0", int(port)


class DashboardSettings(Section, frozen=True):
    """The `[dashboard]` table."""

    url: str = ""  # where people reach the dashboard, for links in alerts; empty: `server.listen`
    transaction_url: str = ""  # a block explorer's page, with {} in place of the transaction id
    address_url: str = ""  # the same for an address

    def __post_init__(self) -> None:
        for key in self.__struct_fields__:
            value = getattr(self, key)
            if value and not value.startswith(("http://", "https://")):
                raise ValueError(f"{key} must start with http:// or https://")
            if value and key != "url" and "{}" not in value:
                raise ValueError(f"{key} needs {{}} where the id or address goes")
