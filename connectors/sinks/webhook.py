"""Alerts to any HTTP receiver, signed as the Standard Webhooks specification describes."""

from __future__ import annotations

import base64
import hashlib
import hmac
import time
from collections.abc import Iterator

import msgspec

from connectors.errors import InputError
from connectors.secrets import read_secret
from connectors.sinks import Alerts
from connectors.sinks.endpoint import Endpoint, requests_of
from connectors.sinks.settings import SinkSettings
from connectors.sources.settings import KafkaSettings

_KEY_PREFIX = "whsec_"


class WebhookSink:
    name = "webhook"
    pages = True
    resend_seconds: float | None = None

    def __init__(self, settings: SinkSettings) -> None:
        self._endpoint = Endpoint(settings.webhook, settings)
        self._key = signing_key(
            read_secret(
                settings.webhook_secret, settings.webhook_secret_file, "alerts.webhook_secret"
            )
        )

    def send(self, alerts: Alerts) -> None:
        for group in requests_of(alerts):
            body = msgspec.json.encode({"version": 1, "alerts": group})
            message_id, now = f"msg_{hashlib.sha256(body).hexdigest()[:32]}", int(time.time())
            headers = {"webhook-id": message_id, "webhook-timestamp": str(now)}
            if self._key:
                headers["webhook-signature"] = signature(self._key, message_id, now, body)
            self._endpoint.post(body, headers)

    def close(self) -> None:
        """No connection is kept."""


def sinks(settings: SinkSettings, kafka: KafkaSettings) -> Iterator[WebhookSink]:
    yield WebhookSink(settings)


def signing_key(secret: str) -> bytes:
    if not secret.startswith(_KEY_PREFIX):
        return secret.encode()
    try:
        return base64.b64decode(secret.removeprefix(_KEY_PREFIX), validate=True)
    except ValueError:
        raise InputError(f"alerts.webhook_secret: base64 must follow {_KEY_PREFIX}") from None


def signature(key: bytes, message_id: str, timestamp: int, body: bytes) -> str:
    digest = hmac.digest(key, f"{message_id}.{timestamp}.".encode() + body, "sha256")
    return f"v1,{base64.b64encode(digest).decode()}"
