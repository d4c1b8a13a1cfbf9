"""Alerts to any HTTP receiver, signed as the Standard Webhooks specification describes."""

from __future__ import annotations

import base64
import hashlib
import hmac
import time
from typing import ClassVar

import msgspec

from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError
from connectors.secrets import read_secret
from connectors.sinks.sink import Alerts, BaseSinkSettings, Sink, post
from connectors.urls import check_url

_KEY_PREFIX = "whsec_"


class WebhookSettings(BaseSinkSettings, frozen=True):
    """Its keys in `[alerts]`."""

    hidden: ClassVar[tuple[str, ...]] = ("webhook", "secret")

    webhook: str = ""  # a URL that receives alerts as JSON
    webhook_secret: str = ""  # signs each request; better set as STREAMD_ALERTS_WEBHOOK_SECRET
    webhook_secret_file: str = ""

    def __post_init__(self) -> None:
        if self.webhook:
            check_url("webhook", self.webhook)

    def sinks(self, kafka: KafkaSettings) -> list[Sink]:
        return [WebhookSink(self)] if self.webhook else []


class WebhookSink(Sink):
    """Posts `{"version": 1, "alerts": [...]}`."""

    name = "webhook"
    pages = True

    def __init__(self, settings: WebhookSettings) -> None:
        self._client = settings.client(settings.webhook)
        secret, file = settings.webhook_secret, settings.webhook_secret_file
        self._key = signing_key(read_secret(secret, file, "alerts.webhook_secret"))

    def send(self, alerts: Alerts) -> None:
        body = msgspec.json.encode({"version": 1, "alerts": alerts})
        message_id, now = f"msg_{hashlib.sha256(body).hexdigest()[:32]}", int(time.time())
        headers = {"webhook-id": message_id, "webhook-timestamp": str(now)}
        if self._key:
            headers["webhook-signature"] = signature(self._key, message_id, now, body)
        post(self._client, body, headers)

    def close(self) -> None:
        self._client.close()


def signing_key(secret: str) -> bytes:
    """The HMAC key: the bytes that a `whsec_` secret encodes, or else the text itself."""
    if not secret.startswith(_KEY_PREFIX):
        return secret.encode()
    try:
        return base64.b64decode(secret.removeprefix(_KEY_PREFIX), validate=True)
    except ValueError:
        raise InputError(f"alerts.webhook_secret: base64 must follow {_KEY_PREFIX}") from None


def signature(key: bytes, message_id: str, timestamp: int, body: bytes) -> str:
    """The value of the `webhook-signature` header."""
    digest = hmac.digest(key, f"{message_id}.{timestamp}.".encode() + body, "sha256")
    return f"v1,{base64.b64encode(digest).decode()}"
