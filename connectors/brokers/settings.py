"""How to reach Kafka."""

import re
from datetime import UTC, datetime
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta, field

from connectors.duration import Duration
from connectors.secrets import Guarded
from connectors.section import dotted, duration
from connectors.urls import check_url

_FIXED_OPTIONS = (
    *("auto.offset.reset", "enable.auto.commit", "enable.partition.eof"),
    *("group.id", "isolation.level"),
)


class KafkaSettings(Guarded, frozen=True):
    """The `[kafka]` table."""

    hidden: ClassVar[tuple[str, ...]] = (*Guarded.hidden, "options", "oauth_url")

    brokers: tuple[str, ...] = ()  # HOST:PORT of one or more brokers of the cluster
    topics: tuple[str, ...] = ()  # every partition of each is read, merged by event time
    # "auto" is confluent-kafka where it is installed, as it is faster, and else kafka-python.
    client: Literal["auto", "kafka-python", "confluent"] = "auto"
    # Where to start a topic that the checkpoint does not know: "beginning", "end" or an ISO time.
    start: str = "beginning"
    group: str = "streamd"  # offsets are committed under it, for lag dashboards only; "" for none
    dead_letter_topic: str = ""  # receives each message that could not be used
    # The longest that a record waits for a partition that has nothing more to read.
    idle_seconds: Annotated[float, Meta(ge=0, le=3600)] = 0.5
    # When unread messages have been deleted or a topic was re-created: stop, or read what is there.
    on_data_loss: Literal["stop", "continue"] = "stop"
    # A record stamped further ahead of this machine's clock is refused. Blocks may be two hours.
    clock_tolerance: Duration = duration("3h")
    compression: Literal["lz4", "zstd", "snappy", "gzip", "none"] = "lz4"  # of what is written
    # Passed to the client under its own names, over what streamd sets.
    options: dict[str, Any] = field(default_factory=dict)

    tls: bool = False
    ca_file: str = ""  # PEM; the system's authorities by default
    certificate_file: str = ""  # PEM, for mutual TLS
    key_file: str = ""  # PEM; not needed if the certificate file holds the key
    key_password: str = ""  # of an encrypted key; better set as STREAMD_KAFKA_KEY_PASSWORD
    key_password_file: str = ""

    sasl_mechanism: Literal["", "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = ""
    username: str = ""
    password: str = ""  # better set as STREAMD_KAFKA_PASSWORD
    password_file: str = ""  # read again at each reconnection
    # For OAUTHBEARER. Without this token endpoint the password is the token; with it, the user
    # name and the password are the client's id and secret.
    oauth_url: str = ""
    oauth_scope: str = ""
    oauth_extensions: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for broker in self.brokers:
            _check_broker(broker)
        for topic in (*self.topics, *filter(None, [self.dead_letter_topic])):
            check_topic(topic)
        if self.dead_letter_topic in self.topics:
            raise ValueError("dead_letter_topic must not be one of the topics that are read")
        if not self.tls and (self.ca_file or self.certificate_file or self.key_file):
            raise ValueError("certificate files are set but tls is off; set tls = true")
        if self.key_file and not self.certificate_file:
            raise ValueError("key_file needs certificate_file")
        is_oauth = self.sasl_mechanism == "OAUTHBEARER"
        if not is_oauth and (self.oauth_url or self.oauth_scope or self.oauth_extensions):
            raise ValueError('the oauth settings need sasl_mechanism = "OAUTHBEARER"')
        if self.oauth_url:
            check_url("oauth_url", self.oauth_url)
        if fixed := [key for key in self.client_options if key.replace("_", ".") in _FIXED_OPTIONS]:
            raise ValueError(f"options cannot set {fixed[0]}: counting each record once needs it")
        needs_name = bool(self.oauth_url) or not is_oauth
        if needs_name and bool(self.sasl_mechanism) != bool(self.username):
            raise ValueError("sasl_mechanism and username go together; set both")
        self.start_time()

    @property
    def client_options(self) -> dict[str, object]:
        """`options` by dotted name, as TOML reads `client.rack = 1` as a table in a table."""
        return {key: tuple(it) if isinstance(it, list) else it for key, it in dotted(self.options)}

    @property
    def description(self) -> str:
        """What is read, for people; empty unless both brokers and topics are named."""
        named = self.brokers and self.topics
        return f"{', '.join(self.topics)} on {', '.join(self.brokers)}" if named else ""

    def start_time(self) -> datetime | None:
        """`start` as a time, in UTC unless it names a zone; None for the beginning or the end."""
        if self.start in ("beginning", "end"):
            return None
        try:
            time = datetime.fromisoformat(self.start)
        except ValueError:
            raise ValueError(
                f'start is "beginning", "end" or a time like "2024-03-01T12:00:00Z", '
                f'not "{self.start}"'
            ) from None
        return time if time.tzinfo else time.replace(tzinfo=UTC)


def check_topic(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name) or name in (".", ".."):
        raise ValueError(f"{name!r} is no topic name; use up to 249 letters, digits, . _ and -")


def _check_broker(address: str) -> None:
    match = re.fullmatch(r"(?:[\w.-]+|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?", address)
    if not match or not 0 < int(match[1] or 9092) < 65536:
        shown = address.rpartition("@")[2]
        raise ValueError(f"a broker is HOST:PORT, with no scheme or password, not {shown!r}")
