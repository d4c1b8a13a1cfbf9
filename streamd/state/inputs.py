"""What a replay read, so that a report can say how to reproduce it."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec

from connectors.formats.settings import InputSettings
from streamd.state.folder import INPUTS

_NO_PART_OF_RESULTS = ("batch_records", "schema_registry")  # whose URL may hold a password


class InputFile(msgspec.Struct, frozen=True):
    name: str
    size: int  # bytes
    sha256: str

    @classmethod
    def of(cls, path: Path) -> InputFile:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        return cls(path.name.encode(errors="replace").decode(), path.stat().st_size, digest)


class Inputs(msgspec.Struct, frozen=True):
    files: tuple[InputFile, ...] = ()  # a pipe is not among them
    settings: dict[str, Any] = {}  # those of `[input]` that are not the defaults, by dotted name

    @classmethod
    def of(cls, files: Iterable[Path], settings: InputSettings) -> Inputs:
        """Reads each file once, to fingerprint it."""
        given, defaults = map(msgspec.structs.asdict, (settings, InputSettings()))
        changed = {
            f"input.{name}": msgspec.to_builtins(value, enc_hook=str)
            for name, value in given.items()
            if value != defaults[name] and name not in _NO_PART_OF_RESULTS
        }
        rates = [Path(settings.rates)] if settings.rates and Path(settings.rates).is_file() else []
        return cls(tuple(map(InputFile.of, (*files, *rates))), changed)

    @classmethod
    def load(cls, state: Path) -> Inputs:
        """Nothing, from a state folder that a daemon or an earlier release left."""
        try:
            return msgspec.json.decode((state / INPUTS).read_bytes(), type=cls)
        except (FileNotFoundError, msgspec.MsgspecError):
            return cls()

    def save(self, state: Path) -> None:
        (state / INPUTS).write_bytes(msgspec.json.format(msgspec.json.encode(self)) + b"\n")
