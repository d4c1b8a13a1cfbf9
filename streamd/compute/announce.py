"""A first run: telling the user why it is slow, and putting a second core to it."""

import atexit
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_MESSAGE = "compiling for this machine, which can take a minute and is needed only once"


def announce_compilation(notify: Callable[[str], None], rehearsal: str | None = None) -> None:
    """Call `notify` once, when a kernel is first compiled and not loaded from the cache.

    The graph's kernels are the first that a run needs, so if one of them is missing, the cache is
    probably empty. The module `rehearsal` then runs in another process, to compile the later ones.
    """
    from numba.core import event

    waiting, helpers = [_MESSAGE], [rehearsal] if rehearsal else []

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            while waiting:
                notify(waiting.pop())
            module = started.data["dispatcher"].py_func.__module__
            if helpers and module.startswith("streamd.graph."):
                _start(helpers.pop())

        def on_end(self, _: object) -> None:
            """Only the start matters."""

    event.register("numba:compile", Listener())


def _start(module: str) -> None:
    """Whatever goes wrong there costs only time, since a missing kernel is compiled here."""
    from streamd.compute.cache import cache_folder
    from streamd.compute.kernels import thread_count

    if cache_folder() and thread_count(0) > 1:
        with suppress(OSError):
            quiet = subprocess.DEVNULL
            command = [sys.executable, "-P", "-m", module]
            helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
            atexit.register(helper.wait)
            atexit.register(helper.kill)
