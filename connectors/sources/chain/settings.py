"""How to reach a node or an explorer, and where in its chain to start."""

from typing import Annotated, ClassVar, Literal
from urllib.parse import urlsplit

from msgspec import Meta

from connectors.duration import Duration
from connectors.secrets import Guarded
from connectors.urls import check_url

Seconds = Annotated[float, Meta(ge=0.01, le=3600)]


class AccessSettings(Guarded, frozen=True):
    """How to reach a server."""

    hidden: ClassVar[tuple[str, ...]] = ("password", "url", "key")
    noun: ClassVar[str] = "server"

    url: str = ""  # may hold user:password@
    timeout_seconds: Seconds = 60.0  # of silence in one request
    ca_file: str = ""  # PEM; the system's authorities by default

    def __post_init__(self) -> None:
        if self.url:
            check_url("url", self.url)
            parts = urlsplit(self.url)
            if "@" in parts.path + parts.query + parts.fragment:
                raise ValueError("in the url's password, write / as %2F, ? as %3F and # as %23")

    @property
    def description(self) -> str:
        """What is read, for people; empty without a URL. The path is left out: it may be a key."""
        host = urlsplit(self.url).netloc.rpartition("@")[2]
        return f"the {self.noun} at {host}" if self.url else ""


class ChainSettings(AccessSettings, frozen=True):
    """What the tables of the servers that are followed share."""

    from_height: Annotated[int, Meta(ge=0, le=2**31)] | None = None  # the first block to read
    look_back: Duration | None = None  # else it starts this long before the tip; unset: one window
    mempool: bool = False  # also read unconfirmed transactions
    poll_seconds: Seconds = 1.0  # between two looks at the tip


class NodeSettings(ChainSettings, frozen=True):
    """The `[node]` table: Bitcoin Core or a fork of it, over RPC."""

    noun: ClassVar[str] = "node"

    cookie_file: str = ""  # read again whenever the node refuses it
    username: str = ""
    password: str = ""  # better set as STREAMD_NODE_PASSWORD
    password_file: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        in_url = urlsplit(self.url).username is not None
        if in_url + bool(self.cookie_file) + bool(self.username) > 1:
            raise ValueError("give one login: in the url, as cookie_file, or as username")
        if bool(self.username) != bool(self.password or self.password_file):
            raise ValueError("username and password go together; set both")


class EsploraSettings(ChainSettings, frozen=True):
    """The `[esplora]` table."""

    noun: ClassVar[str] = "Esplora server"

    # 300 requests an hour when idle, and 600 with the mempool. Public servers allow about 700.
    poll_seconds: Seconds = 12.0


class EtherscanSettings(AccessSettings, frozen=True):
    """The `[etherscan]` table: Etherscan's API or one like it, which only `fetch` reads."""

    noun: ClassVar[str] = "explorer"

    api_key: str = ""  # unless the url has one; better set as STREAMD_ETHERSCAN_API_KEY
    api_key_file: str = ""


class EvmSettings(ChainSettings, frozen=True):
    """The `[evm]` table: an Ethereum JSON-RPC node or provider, on any chain of that kind."""

    noun: ClassVar[str] = "Ethereum node"

    poll_seconds: Seconds = 2.0
    # Whether to ask for call traces; "required" waits for a block's rather than go without.
    traces: Literal["auto", "required", "off"] = "auto"
    batch_calls: Annotated[int, Meta(ge=1, le=1000)] = 100  # the most calls in one request

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mempool:
            raise ValueError("mempool is for Bitcoin: what a transaction moves is known once mined")
