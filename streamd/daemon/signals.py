"""Signals as flags, which a driver reads where it is safe to act on them."""

import signal


class Signals:
    def __init__(self) -> None:
        self.stop = self.reload = False

    def catch_stop(self) -> None:
        """The first SIGINT or SIGTERM asks to stop. A second one ends the process at once."""
        signal.signal(signal.SIGINT, self._on_stop)
        signal.signal(signal.SIGTERM, self._on_stop)

    def catch_reload(self) -> None:
        signal.signal(signal.SIGHUP, self._on_reload)

    def _on_stop(self, number: int, _: object) -> None:
        self.stop = True
        signal.signal(number, signal.SIG_DFL)

    def _on_reload(self, *_: object) -> None:
        self.reload = True
