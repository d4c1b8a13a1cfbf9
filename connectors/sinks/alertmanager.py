"""Alerts to one replica of Prometheus Alertmanager, through its API v2."""

from __future__ import annotations

import time
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, ClassVar
from urllib.parse import urlsplit

import msgspec

from connectors.errors import InputError
from connectors.http import check_url
from connectors.secrets import read_secret
from connectors.sinks.sink import Alerts, BaseSinkSettings, Sink, requests_of
from connectors.sources.settings import KafkaSettings

_PATH = "/api/v2/alerts"
_LIFETIME_SECONDS = 240  # four reminders may fail before Alertmanager takes an alert for resolved
_MEMBERS_SHOWN = 20


class AlertmanagerSettings(BaseSinkSettings, frozen=True):
    """Its keys in `[alerts]`."""

    hidden: ClassVar[tuple[str, ...]] = ("alertmanager", "token")

    alertmanager: tuple[str, ...] = ()  # the URL of every replica: "http://127.0.0.1:9093"
    alertmanager_token: str = ""  # a bearer token; better set as STREAMD_ALERTS_ALERTMANAGER_TOKEN
    alertmanager_token_file: str = ""

    def __post_init__(self) -> None:
        for url in self.alertmanager:
            check_url("alertmanager", url)

    def sinks(self, kafka: KafkaSettings) -> list[Sink]:
        """One for each replica, so that one that is away delays no other."""
        return [
            AlertmanagerSink("alertmanager" if number == 1 else f"alertmanager-{number}", url, self)
            for number, url in enumerate(self.alertmanager, 1)
        ]


class AlertmanagerSink:
    """Posts alerts with a lifetime, so those that still fire must be sent again."""

    pages = True
    resend_seconds: float | None = 60.0

    def __init__(self, name: str, url: str, settings: AlertmanagerSettings) -> None:
        key = "alerts.alertmanager_token"
        token = read_secret(settings.alertmanager_token, settings.alertmanager_token_file, key)
        if not (token.isascii() and token.isprintable()):
            raise InputError(f"{key} must be one line of ASCII")
        self.name = name
        parts = urlsplit(url)
        path = parts.path.rstrip("/").removesuffix(_PATH) + _PATH
        self._client = settings.client(parts._replace(path=path).geturl())
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def send(self, alerts: Alerts) -> None:
        for group in requests_of(alerts):
            now = time.time()
            body = msgspec.json.encode([_postable(alert, now) for alert in group])
            self._client.post_json(body, self._headers)

    def close(self) -> None:
        self._client.close()


def _postable(alert: Mapping[str, Any], now: float) -> dict[str, object]:
    """Labels are an alert's identity, so all that can change goes in annotations."""
    members = list(alert.get("members") or ())
    if len(members) > _MEMBERS_SHOWN:
        members[_MEMBERS_SHOWN:] = [f"and {len(members) - _MEMBERS_SHOWN} more"]
    annotations = {name: f"{value:.10g}" for name, value in alert.get("figures", {}).items()}
    annotations |= {key: alert[key] for key in ("summary", "community", "node") if alert.get(key)}
    if members:
        annotations["members"] = ", ".join(members)
    # Event time may be ahead of the clock, and an alert may not end before it starts.
    start = min(max(alert["time"], 0), now - 1)
    resolved = alert.get("status") == "resolved"
    return {
        "labels": {
            "alertname": alert["name"],
            "severity": alert["severity"],
            "finding": alert["id"],
            "service": "streamd",
        },
        "annotations": annotations,
        "startsAt": datetime.fromtimestamp(start, UTC),
        "endsAt": datetime.fromtimestamp(now if resolved else now + _LIFETIME_SECONDS, UTC),
        **({"generatorURL": alert["link"]} if alert.get("link") else {}),
    }
