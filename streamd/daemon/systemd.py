"""Readiness and watchdog messages for systemd, as sd_notify(3) describes them."""

import os
import socket

from connectors import logs


def notify(message: str) -> None:
    """Does nothing unless a service manager asked for these messages."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.settimeout(1)
            channel.sendto(message.encode(), f"\0{address[1:]}" if address[0] == "@" else address)
    except OSError as error:
        logs.warning("cannot notify the service manager", error=error)


def watchdog_seconds() -> float | None:
    """How often to send `WATCHDOG=1`, if the unit sets `WatchdogSec`."""
    limit, owner = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID")
    if not limit.isdecimal() or not int(limit) or owner not in (None, str(os.getpid())):
        return None
    return int(limit) / 3e6
