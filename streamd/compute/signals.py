"""Signals as flags, which a driver reads where it is safe to act on them."""

import os
import signal
from collections.abc import Callable
from contextlib import suppress


def hold_reload() -> None:
    """Keep a SIGHUP waiting until `Signals.catch_reload`; by default it would end the process."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])


class Signals:
    """`stop` and `reload` become true when their signals come."""

    def __init__(self, on_stop: Callable[[], None] = lambda: None) -> None:
        self.stop = self.reload = False
        self.on_stop = on_stop  # runs at once, wherever the main thread is
        self._had_terminal = os.isatty(2)

    def catch_stop(self) -> None:
        """The first SIGINT or SIGTERM asks to stop. A second one ends the process at once."""
        signal.signal(signal.SIGINT, self._stop)
        signal.signal(signal.SIGTERM, self._stop)

    def catch_reload(self) -> None:
        """SIGHUP asks to reload, unless it says that the terminal has closed."""
        signal.signal(signal.SIGHUP, self._hang_up)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])

    def _stop(self, number: int, _: object) -> None:
        self.stop = True
        if number != signal.SIGHUP:  # a closing terminal sends that more than once
            signal.signal(number, signal.SIG_DFL)
        with suppress(OSError, RuntimeError):  # the signal may have cut into a write to stderr
            self.on_stop()

    def _hang_up(self, number: int, frame: object) -> None:
        if self._had_terminal and not os.isatty(2):
            self._stop(number, frame)
        else:
            self.reload = True
