"""Alerts to one replica of Prometheus Alertmanager, through its API v2."""

from __future__ import annotations

import re
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from typing import Any, ClassVar, NamedTuple
from urllib.parse import urlsplit

import msgspec

from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError
from connectors.secrets import read_secret
from connectors.sinks.sink import Alerts, BaseSinkSettings, Sink, post
from connectors.urls import check_url

_API = "/api/v2"
_LIFETIME_SECONDS = 240  # four reminders may fail before Alertmanager takes an alert for resolved
_MEMBERS_SHOWN = 20
_ANNOTATIONS = ("summary", "case", "community", "node", "resolution", "customer", "transaction")
_BATCH = 64
_DEFAULT_WAITS = {"group_wait": "30s", "group_interval": "5m"}  # Alertmanager's
_MARGIN_SECONDS = 10.0
_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800, "y": 31_536_000}


class _Posting(NamedTuple):
    alert: Mapping[str, Any]
    end: float  # epoch seconds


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


class AlertmanagerSink(Sink):
    """Posts alerts with a lifetime, so those that still fire must be sent again.

    Alertmanager tells nobody of an alert that ends before its group is next looked at, as those of
    a backlog would. So a young alert's end is posted as a time to come, and again when it has come.
    """

    pages = True
    resend_seconds: float | None = 60.0

    def __init__(self, name: str, url: str, settings: AlertmanagerSettings) -> None:
        key = "alerts.alertmanager_token"
        token = read_secret(settings.alertmanager_token, settings.alertmanager_token_file, key)
        if not (token.isascii() and token.isprintable()):
            raise InputError(f"{key} must be one line of ASCII")
        self.name = name
        parts = urlsplit(url)
        path = parts.path.rstrip("/").removesuffix(f"{_API}/alerts") + _API
        self._client = settings.client(parts._replace(path=path).geturl())
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._first_sent: dict[tuple[str, str], float] = {}  # by id and severity
        self._ending: dict[str, _Posting] = {}  # by id

    def send(self, alerts: Alerts) -> None:
        now, postings = time.time(), []
        hold_seconds = cache(self._hold_seconds)
        for alert in alerts:
            end = now + _LIFETIME_SECONDS
            if alert.get("status") == "resolved":
                # After a restart it is not known for how long the alert has been there.
                end = max(now, self._first_sent.get(_identity(alert), now) + hold_seconds())
            elif former := alert.get("raised_from"):
                postings.append(_Posting({**alert, "severity": former}, now))
            postings.append(_Posting(alert, end))
        self._post(postings, now)
        for alert, end in postings:
            self._ending.pop(alert["id"], None)
            if alert.get("status") != "resolved" and end > now:
                self._first_sent.setdefault(_identity(alert), now)
                continue
            self._first_sent.pop(_identity(alert), None)
            if end > now:
                self._ending[alert["id"]] = _Posting(alert, end)

    def follow_up(self) -> None:
        now = time.time()
        for id in [id for id, (_, end) in self._ending.items() if end <= now][:_BATCH]:
            alert, _ = self._ending.pop(id)  # one try will do: it also ends by itself
            self._post([_Posting(alert, now)], now)

    def close(self) -> None:
        self._client.close()

    def _post(self, postings: Sequence[_Posting], now: float) -> None:
        body = msgspec.json.encode([_postable(alert, now, end) for alert, end in postings])
        post(self._client, body, self._headers, "/alerts")

    def _hold_seconds(self) -> float:
        """The longest that an alert can wait for a notification, by Alertmanager's own routes."""
        import yaml

        try:
            with self._client.request("GET", "/status", headers=self._headers) as answer:
                config = msgspec.json.decode(answer.read())["config"]["original"]
            route = _DEFAULT_WAITS | yaml.safe_load(config)["route"]
            return _longest_wait(route) + _MARGIN_SECONDS
        except (OSError, ValueError, LookupError, TypeError, yaml.YAMLError):
            return _longest_wait(_DEFAULT_WAITS) + _MARGIN_SECONDS


def _longest_wait(route: Mapping[str, Any]) -> float:
    """A new group waits `group_wait`, and a new alert in an old group up to `group_interval`."""
    waits = {name: route[name] for name in _DEFAULT_WAITS}
    own = [
        sum(int(count) * _UNITS[unit] for count, unit in re.findall(r"(\d+)(ms|[a-z])", str(wait)))
        for wait in waits.values()
    ]
    return max([*own, *(_longest_wait(waits | child) for child in route.get("routes") or ())])


def _identity(alert: Mapping[str, Any]) -> tuple[str, str]:
    return alert["id"], alert["severity"]


def _postable(alert: Mapping[str, Any], now: float, end: float) -> dict[str, object]:
    """Labels are an alert's identity, so all that can change goes in annotations.

    Severity is the exception, as routes need it: when it rises, `send` ends the earlier alert.
    """
    labels = {"alertname": alert["name"], "severity": alert["severity"], "finding": alert["id"]}
    labels |= {key: alert[key] for key in ("watched", "category") if alert.get(key)}
    members = list((alert.get("members") or ())[:_MEMBERS_SHOWN])
    count = len(alert.get("members") or ()) + alert.get("omitted", {}).get("members", 0)
    if count > len(members):
        members.append(f"and {count - len(members)} more")
    annotations = {name: f"{value:.10g}" for name, value in alert.get("figures", {}).items()}
    annotations |= {key: alert[key] for key in _ANNOTATIONS if alert.get(key)}
    if members:
        annotations["members"] = ", ".join(members)
    # Event time may be ahead of the clock, and an alert may not end before it starts.
    start = min(max(alert["time"], 0), now - 1)
    return {
        "labels": {**labels, "service": "streamd"},
        "annotations": annotations,
        "startsAt": datetime.fromtimestamp(start, UTC),
        "endsAt": datetime.fromtimestamp(end, UTC),
        **({"generatorURL": alert["link"]} if alert.get("link") else {}),
    }
