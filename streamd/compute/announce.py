"""Telling the user why a first run is slow."""

from collections.abc import Callable

_MESSAGE = "compiling for this machine, which can take a minute and is needed only once"


def announce_compilation(notify: Callable[[str], None]) -> None:
    """Call `notify` once, when a kernel is first compiled and not loaded from the cache."""
    from numba.core import event

    waiting = [_MESSAGE]

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            while waiting:
                notify(waiting.pop())

        def on_end(self, _: object) -> None:
            """Only the start matters."""

    event.register("numba:compile", Listener())
