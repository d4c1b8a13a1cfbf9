"""The daemon as a whole process: its logs, its signals and its exit status."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from connectors import logs
from connectors.errors import InputError
from streamd.compute.announce import announce_compilation
from streamd.compute.signals import Signals


def run_process(log_format: str, work: Callable[[Signals], None]) -> NoReturn:
    """Exit when `work` ends, without waiting for a recompute or for a receiver that hangs."""
    signals = Signals(lambda: logs.info("stopping; a second signal ends it at once"))
    signals.catch_stop()
    signals.catch_reload()
    logs.set_up(log_format)
    status = 0
    try:
        announce_compilation(logs.info, "streamd.engine.rehearsal")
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
