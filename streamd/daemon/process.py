"""The daemon as a whole process: its logs, signals and exit status, and what it tells systemd."""

import ctypes
import os
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from connectors import logs
from connectors.errors import InputError
from streamd.compute.announce import announce_compilation
from streamd.compute.signals import Signals

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # as in malloc.h
_MAPPED_BYTES = 4 << 20


def run_process(log_format: str, work: Callable[[Signals], None]) -> NoReturn:
    """Exit when `work` ends, without waiting for a recompute or for a receiver that hangs."""
    signals = Signals(lambda: logs.info("stopping; a second signal ends it at once"))
    signals.catch_stop()
    signals.catch_reload()
    logs.set_up(log_format)
    _return_freed_arrays()
    status = 0
    try:
        announce_compilation(logs.info, rehearse=True)
        work(signals)
    except (InputError, OSError) as error:
        status = 2 if isinstance(error, InputError) else 1
        for line in str(error).splitlines():
            logs.error(line)
    except Exception as error:
        status = 1
        logs.error("streamd has failed; the last checkpoint stands", error)
    with suppress(OSError):
        sys.stderr.flush()
    os._exit(status)


def _return_freed_arrays() -> None:
    """Have glibc map each large array on its own, so that the system gets it back when it is freed.

    Left alone, it learns to keep those of up to 32 MB, and a recompute's would stay for good.
    """
    with suppress(OSError, AttributeError):  # another C library
        set_option = ctypes.CDLL("libc.so.6").mallopt
        set_option(_M_MMAP_THRESHOLD, _MAPPED_BYTES)
        set_option(_M_TRIM_THRESHOLD, 4 * _MAPPED_BYTES)


def notify_systemd(message: str) -> None:
    """Send a message as sd_notify(3) describes, if a service manager asked for these."""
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
