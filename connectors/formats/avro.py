"""Avro messages in Schema Registry's framing, rewritten as JSON for the readers of that."""

from __future__ import annotations

import io
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import quote
from uuid import UUID

import msgspec

from connectors.errors import InputError
from connectors.formats import connect
from connectors.formats.problems import Problems, RecordError, excerpt
from connectors.formats.settings import InputSettings
from connectors.http import HttpClient, StatusError, trusted_authorities

Headers = Sequence[tuple[str, bytes | None]] | None  # of one message

_PREFIX_BYTES = 5  # a zero, then the schema's id
_GUID_BYTES = 17  # in a header: a one, then the schema's GUID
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
        for name, convert in connect.TIMES.items():
            for type in ("int", "long", "string"):
                fastavro.read.LOGICAL_READERS[f"{type}-{name}"] = partial(_converted, convert)
        self._fastavro, self._clock = fastavro, clock
        self._client = HttpClient(settings.schema_registry, _TIMEOUT_SECONDS, trust)
        self._schemas: dict[int | UUID, Any] = {}  # None for a JSON Schema
        self._unusable: dict[int | UUID, tuple[float, str]] = {}  # since when, and why

    def values_as_json(
        self, values: Sequence[bytes | None], headers: Sequence[Headers], problems: Problems
    ) -> list[bytes | None]:
        """The values, each Avro one as JSON. A bad one becomes empty, and joins `problems`.

        Raises `OSError` if the registry is at fault: the same messages can then be tried again.
        """
        rewritten = list(values)
        for at, value in enumerate(values):
            try:
                if framed := _framed(value, headers[at] if headers else None, "__value_schema_id"):
                    rewritten[at] = self._as_json(*framed)
            except RecordError as error:
                rewritten[at] = b""
                problems.append((at, str(error)))
        return rewritten

    def keys_as_json(
        self, keys: Sequence[bytes | None], headers: Sequence[Headers]
    ) -> list[bytes | None]:
        """The same for keys. One that is no Avro stays as it is: a number may begin with a zero."""
        rewritten = list(keys)
        for at, key in enumerate(keys):
            with suppress(RecordError):
                if framed := _framed(key, headers[at] if headers else None, "__key_schema_id"):
                    rewritten[at] = self._as_json(*framed)
        return rewritten

    def _as_json(self, id: int | UUID, body: bytes) -> bytes:
        """In the form of Connect's JSON, whose schema has a name that tells Debezium's rows."""
        if (schema := self._schema(id)) is None:
            return body
        file = io.BytesIO(body)
        try:
            read: Any = self._fastavro.schemaless_reader(file, schema)
            type = schema["fields"][0]["type"]
            name = {"name": type.get("name") if isinstance(type, dict) else ""}
            value = _encode({"schema": name, "payload": _plain(read["payload"])})
        except Exception as error:  # fastavro fails on damage in any way at all
            cause = excerpt(str(error)) or "it ends early"
            raise RecordError(f"the message does not fit its Avro schema ({cause})") from None
        if file.tell() < len(body):
            raise RecordError("the message is longer than its Avro schema allows")
        return value

    def _schema(self, id: int | UUID) -> Any:
        if id in self._schemas:
            return self._schemas[id]
        since, reason = self._unusable.get(id, (0.0, ""))
        if reason and self._clock() - since < _ASK_AGAIN_SECONDS:
            raise RecordError(reason)
        for known in (self._schemas, self._unusable):
            if len(known) >= _MOST_SCHEMAS:
                known.clear()
        path = f"/schemas/{'guids' if isinstance(id, UUID) else 'ids'}/{id}"
        try:
            self._schemas[id] = self._parsed(self._fetch(path), {}, [0])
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
            schema = _with_logical_times(msgspec.json.decode(found.schema))
            # A record of one field is written as that field is, and resolves a union's references.
            field = {"name": "payload", "type": schema}
            record = {"type": "record", "name": f"streamd.Message{len(named)}", "fields": [field]}
            return self._fastavro.parse_schema(record, named)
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


def _framed(data: bytes | None, headers: Headers, header: str) -> tuple[int | UUID, bytes] | None:
    """The id of the schema, from the header or else the first bytes, and the Avro behind it."""
    if data is None:
        return None
    named = dict(headers or ()).get(header) or b""
    if named[:1] == b"\1" and len(named) >= _GUID_BYTES:
        return UUID(bytes=named[1:_GUID_BYTES]), data
    for prefix, body in ((named, data), (data, data[_PREFIX_BYTES:])):
        if prefix[:1] == b"\0" and len(prefix) >= _PREFIX_BYTES:
            return int.from_bytes(prefix[1:_PREFIX_BYTES]), body
    return None


def _with_logical_times(schema: Any) -> Any:
    """Debezium names its types of time in `connect.name`, where fastavro does not look."""
    if isinstance(schema, list):
        return [*map(_with_logical_times, schema)]
    if not isinstance(schema, dict):
        return schema
    if schema.get("connect.name") in connect.TIMES:
        return {**schema, "logicalType": schema["connect.name"]}
    return {name: _with_logical_times(inner) for name, inner in schema.items()}


def _converted(convert: Callable[[Any], str], value: Any, *_schemas: Any) -> str:
    return convert(value)


def _plain(value: Any) -> Any:
    """Bytes in a ledger are addresses and hashes, except in a decimal of variable scale."""
    if isinstance(value, dict):
        if value.keys() == {"scale", "value"} and isinstance(value["value"], bytes):
            return connect.decimal_of(value["value"], value["scale"])
        return {name: _plain(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [*map(_plain, value)]
    return f"0x{value.hex()}" if isinstance(value, bytes) else value
