"""Alerts appended to a file, or written to standard output, one JSON object a line."""

from __future__ import annotations

import os
import stat
import sys
from pathlib import Path

import msgspec

from connectors.brokers.settings import KafkaSettings
from connectors.sinks.sink import Alerts, BaseSinkSettings, Sink


class JsonLinesSettings(BaseSinkSettings, frozen=True):
    """Its key in `[alerts]`."""

    file: str = ""  # JSON lines are appended to it; "-" is standard output

    def sinks(self, kafka: KafkaSettings) -> list[Sink]:
        return [JsonLinesSink(self.file)] if self.file else []


class JsonLinesSink(Sink):
    """The file is opened for each delivery, so it can be rotated without a signal."""

    name = "file"

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)

    def send(self, alerts: Alerts) -> None:
        lines = msgspec.json.Encoder().encode_lines(alerts)
        if self._path == Path("-"):
            sys.stdout.buffer.write(lines)
            sys.stdout.buffer.flush()
            return
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("ab") as file:
            status = os.fstat(file.fileno())
            is_regular = stat.S_ISREG(status.st_mode)  # and not a pipe or a terminal
            if is_regular and status.st_size and not self._ends_a_line():
                lines = b"\n" + lines  # a crash or a full disk cut the last line short
            file.write(lines)
            file.flush()
            if is_regular:
                os.fsync(file.fileno())

    def _ends_a_line(self) -> bool:
        with self._path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            return file.read(1) == b"\n"
