"""A first run: telling the user why it is slow, and putting the other cores to it."""

import atexit
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_MESSAGE = "compiling for this machine, which can take a minute and is needed only once"
_REHEARSAL, _PARTS = "streamd.engine.rehearsal", ("flows", "groups")
_PATIENCE_SECONDS = 300


class _Helper(NamedTuple):
    process: subprocess.Popen[bytes]
    deadline: float  # on the monotonic clock; after it, nobody waits for the process


def announce_compilation(notify: Callable[[str], None], *, rehearse: bool) -> None:
    """Call `notify` once, when a kernel is first compiled and not loaded from the cache.

    The graph's kernels are the first that a run needs, so if one of them is missing, the cache is
    probably empty. With `rehearse`, other processes then compile the later ones. This process waits
    for those, rather than do their work again.
    """
    from streamd.compute.cache import on_missing

    messages, unstarted = [_MESSAGE], list(_PARTS) if rehearse else []
    helpers: list[_Helper] = []

    def before_compiling(module: str, file: Path | None) -> None:
        while messages:
            notify(messages.pop())
        if module.startswith("streamd.graph."):
            while unstarted:
                helpers.extend(_start(unstarted.pop()))
            return
        while file and not file.exists() and any(map(_is_at_work, helpers)):
            time.sleep(0.05)

    on_missing.append(before_compiling)


def _is_at_work(helper: _Helper) -> bool:
    return helper.process.poll() is None and time.monotonic() < helper.deadline


def _start(part: str) -> list[_Helper]:
    """Whatever goes wrong there costs only time, since a missing kernel is compiled here."""
    from streamd.compute.cache import cache_folder
    from streamd.compute.kernels import thread_count

    if cache_folder() and thread_count(0) > 1:
        with suppress(OSError):
            quiet = subprocess.DEVNULL
            command = [sys.executable, "-P", "-m", _REHEARSAL, part]
            helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
            atexit.register(helper.wait)
            atexit.register(helper.kill)
            return [_Helper(helper, time.monotonic() + _PATIENCE_SECONDS)]
    return []
