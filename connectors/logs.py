"""Structured logs on standard error: a message and its fields, as text or as JSON lines."""

from __future__ import annotations

import json
import logging
import os
import re
import sys
from datetime import UTC, datetime

from connectors.wording import printable

_logger = logging.getLogger("streamd")
_PRIORITIES = ((50, 2), (40, 3), (30, 4), (20, 6), (0, 7))  # logging's levels, and syslog's
_BARE = re.compile(r"[\w.:/@,+\[\]-]+", re.ASCII)


def info(message: str, **fields: object) -> None:
    _logger.info(message, extra={"fields": fields})


def warning(message: str, **fields: object) -> None:
    _logger.warning(message, extra={"fields": fields})


def error(message: str, cause: BaseException | None = None, **fields: object) -> None:
    _logger.error(message, exc_info=cause, extra={"fields": fields})


def set_up(log_format: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(Formatter(as_json=log_format == "json", to_journal=_is_journal()))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    _logger.setLevel(logging.INFO)


class Formatter(logging.Formatter):
    def __init__(self, *, as_json: bool, to_journal: bool = False) -> None:
        super().__init__()
        self._as_json, self._to_journal = as_json, to_journal

    def format(self, record: logging.LogRecord) -> str:
        entry = self._entry(record)
        if not self._to_journal:
            return entry
        priority = next(number for level, number in _PRIORITIES if record.levelno >= level)
        return "\n".join(f"<{priority}>{line}" for line in entry.split("\n"))

    def _entry(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        time, level = moment.replace("+00:00", "Z"), record.levelname.lower()
        fields = {k: v for k, v in getattr(record, "fields", {}).items() if v is not None}
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            entry = {"time": time, "level": level, "message": record.getMessage(), **fields}
            return json.dumps(entry | ({"traceback": trace} if trace else {}), default=str)
        pairs = [f"{name}={_quoted(str(value))}" for name, value in fields.items()]
        line = printable(" ".join([time, f"{level:7}", record.getMessage(), *pairs]))
        return f"{line}\n{trace}" if trace else line


def _is_journal() -> bool:
    """systemd names the stream that it reads, so that a redirected child can tell."""
    try:
        status = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


def _quoted(text: str) -> str:
    return text if _BARE.fullmatch(text) else json.dumps(text, ensure_ascii=False)
