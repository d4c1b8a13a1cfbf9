"""Avro messages in Schema Registry's framing, rewritten as JSON for the readers of that."""

from __future__ import annotations

import io
import time
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import quote

import msgspec

from connectors.errors import InputError
from connectors.formats.problems import Problems, RecordError, excerpt
from connectors.formats.settings import InputSettings
from connectors.http import HttpClient, StatusError, trusted_authorities

_PREFIX_BYTES = 5  # a zero, then the schema's id
_TIMEOUT_SECONDS = 5.0
_ASK_AGAIN_SECONDS = 60.0  # about a schema that could not be used
_MOST_SCHEMAS, _MOST_REFERENCES, _SCHEMA_BYTES = 10_000, 16, 4 << 20
_encode = msgspec.json.Encoder(decimal_format="number").encode


class _Reference(msgspec.Struct):
    subject: str
    version: int


class _Registered(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str = "AVRO"
    references: list[_Reference] | None = None


class AvroMessages:
    """Asks the registry once for each schema."""

    def __init__(
        self, settings: InputSettings, clock: Callable[[], float] = time.monotonic
    ) -> None:
        try:
            import fastavro
        except ImportError:
            raise InputError(
                "input.schema_registry needs fastavro; run: pip install 'streamd[avro]'"
            ) from None
        trust = trusted_authorities(
            settings.schema_registry_ca_file, "input.schema_registry_ca_file"
        )
        self._fastavro, self._clock = fastavro, clock
        self._client = HttpClient(settings.schema_registry, _TIMEOUT_SECONDS, trust)
        self._schemas: dict[int, Any] = {}  # None for a JSON Schema
        self._unusable: dict[int, tuple[float, str]] = {}  # since when, and why

    def as_json(self, messages: Sequence[bytes | None], problems: Problems) -> list[bytes | None]:
        """The messages, each framed one as JSON; None for a bad one, which joins `problems`.

        Raises `OSError` if the registry is at fault: the same messages can then be tried again.
        """
        rewritten = list(messages)
        for at, message in enumerate(messages):
            if message and message[0] == 0 and len(message) >= _PREFIX_BYTES:
                try:
                    rewritten[at] = self._value(message)
                except RecordError as error:
                    rewritten[at] = None
                    problems.append((at, str(error)))
        return rewritten

    def _value(self, message: bytes) -> bytes:
        schema, body = (
            self._schema(int.from_bytes(message[1:_PREFIX_BYTES])),
            message[_PREFIX_BYTES:],
        )
        if schema is None:
            return body
        file = io.BytesIO(body)
        try:
            value = _encode(_with_hex(self._fastavro.schemaless_reader(file, schema)))
        except Exception as error:  # fastavro fails on damage in any way at all
            cause = excerpt(str(error)) or "it ends early"
            raise RecordError(f"the message does not fit its Avro schema ({cause})") from None
        if file.tell() < len(body):
            raise RecordError("the message is longer than its Avro schema allows")
        return value

    def _schema(self, id: int) -> Any:
        if id in self._schemas:
            return self._schemas[id]
        since, reason = self._unusable.get(id, (0.0, ""))
        if reason and self._clock() - since < _ASK_AGAIN_SECONDS:
            raise RecordError(reason)
        for known in (self._schemas, self._unusable):
            if len(known) >= _MOST_SCHEMAS:
                known.clear()
        try:
            self._schemas[id] = self._parsed(self._fetch(f"/schemas/ids/{id}"), {}, [0])
        except RecordError as error:
            self._unusable[id] = self._clock(), f"schema {id} {error}"
            raise RecordError(self._unusable[id][1]) from None
        return self._schemas[id]

    def _parsed(self, found: _Registered, named: dict[str, Any], asked: list[int]) -> Any:
        if found.schema_type == "JSON":
            return None
        if found.schema_type != "AVRO":
            raise RecordError(f"is {excerpt(found.schema_type)}; streamd reads Avro and JSON")
        for reference in found.references or ():
            asked[0] += 1
            if asked[0] > _MOST_REFERENCES:
                raise RecordError(f"refers to more than {_MOST_REFERENCES} others")
            path = f"/subjects/{quote(reference.subject, safe='')}/versions/{reference.version}"
            self._parsed(self._fetch(path), named, asked)
        try:
            return self._fastavro.parse_schema(msgspec.json.decode(found.schema), named)
        except Exception as error:
            raise RecordError(f"is not valid Avro ({excerpt(str(error))})") from None

    def _fetch(self, path: str) -> _Registered:
        host, body = self._client.host, b""
        with self._client.request("GET", path) as response:
            for part in response.iter_bytes():
                if len(body := body + part) > _SCHEMA_BYTES:
                    raise RecordError(f"is larger than {_SCHEMA_BYTES >> 20} MB")
        # A 404 without the registry's own code is a wrong URL, and no fault of the message.
        if response.status_code == 404 and any(b"4040%d" % code in body for code in (1, 2, 3)):
            raise RecordError(f"is not in the registry at {host}")
        if not response.is_success:
            raise StatusError(f"the schema registry {host}", response.status_code)
        try:
            return msgspec.json.decode(body, type=_Registered)
        except msgspec.DecodeError:
            raise OSError(f"{host} does not answer as a schema registry") from None


def _with_hex(value: Any) -> Any:
    """Bytes in a ledger are addresses and hashes."""
    if isinstance(value, dict):
        return {name: _with_hex(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [*map(_with_hex, value)]
    return f"0x{value.hex()}" if isinstance(value, bytes) else value
