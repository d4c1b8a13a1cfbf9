"""Where alerts go."""

from typing import Annotated, ClassVar
from urllib.parse import urlsplit

from msgspec import Meta

from connectors.secrets import Guarded
from connectors.sources.settings import check_topic


class SinkSettings(Guarded, frozen=True):
    """The `[alerts]` table."""

    hidden: ClassVar[tuple[str, ...]] = (*Guarded.hidden, "alertmanager", "webhook")

    alertmanager: tuple[str, ...] = ()  # the URL of every replica: "http://127.0.0.1:9093"
    alertmanager_token: str = ""  # a bearer token; better set as STREAMD_ALERTS_ALERTMANAGER_TOKEN
    alertmanager_token_file: str = ""
    webhook: str = ""  # a URL that receives alerts as JSON
    webhook_secret: str = ""  # signs each request; better set as STREAMD_ALERTS_WEBHOOK_SECRET
    webhook_secret_file: str = ""
    ca_file: str = ""  # PEM, for https receivers; the system's authorities by default
    topic: str = ""  # a Kafka topic on the brokers of [kafka]
    file: str = ""  # JSON lines are appended to it; "-" is standard output
    timeout_seconds: Annotated[float, Meta(ge=0.1, le=600)] = 10.0  # of one delivery attempt

    def __post_init__(self) -> None:
        for url in self.alertmanager:
            _check_url("alertmanager", url)
        if self.webhook:
            _check_url("webhook", self.webhook)
        if self.topic:
            check_topic(self.topic)


def _check_url(key: str, url: str) -> None:
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        sound = False
    if not (sound and url.isascii() and url.isprintable() and " " not in url):
        # The URL is not quoted, since it may hold a password.
        raise ValueError(f"{key} must be a URL like http://HOST:PORT/PATH, in ASCII without spaces")
