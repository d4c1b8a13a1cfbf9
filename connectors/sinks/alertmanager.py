"""Alerts to one replica of Prometheus Alertmanager, through its API v2."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlsplit

import msgspec

from connectors.errors import InputError
from connectors.secrets import read_secret
from connectors.sinks import Alerts
from connectors.sinks.endpoint import Endpoint, requests_of
from connectors.sinks.settings import SinkSettings
from connectors.sources.settings import KafkaSettings

_PATH = "/api/v2/alerts"
_LIFETIME_SECONDS = 240  # four reminders may fail before Alertmanager takes an alert for resolved
_MEMBERS_SHOWN = 20


class AlertmanagerSink:
    pages = True
    resend_seconds: float | None = 60.0

    def __init__(self, name: str, url: str, token: str, settings: SinkSettings) -> None:
        self.name = name
        parts = urlsplit(url)
        path = parts.path.rstrip("/").removesuffix(_PATH) + _PATH
        self._endpoint = Endpoint(parts._replace(path=path).geturl(), settings)
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def send(self, alerts: Alerts) -> None:
        for group in requests_of(alerts):
            now = time.time()
            body = msgspec.json.encode([_postable(alert, now) for alert in group])
            self._endpoint.post(body, self._headers)

    def close(self) -> None:
        """No connection is kept."""


def sinks(settings: SinkSettings, kafka: KafkaSettings) -> Iterator[AlertmanagerSink]:
    """One for each replica, so that one that is away delays no other."""
    key = "alerts.alertmanager_token"
    token = read_secret(settings.alertmanager_token, settings.alertmanager_token_file, key)
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"{key} must be one line of ASCII")
    for number, url in enumerate(settings.alertmanager, 1):
        name = "alertmanager" if number == 1 else f"alertmanager-{number}"
        yield AlertmanagerSink(name, url, token, settings)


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
