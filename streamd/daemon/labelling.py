"""Labels on their way from the server's threads to the one that drives the engine."""

import threading
from collections import deque
from collections.abc import Callable

_WAIT_SECONDS = 5.0


class Labelling:
    """The labels are on the disk already; this only says that they have changed."""

    def __init__(self) -> None:
        self._waiting: deque[threading.Event] = deque()

    def request(self) -> None:
        """Return once they are in force, or after a few seconds if ingestion is held up."""
        self._waiting.append(done := threading.Event())
        done.wait(_WAIT_SECONDS)

    def serve(self, apply: Callable[[], None]) -> None:
        """Call `apply` once for all requests so far, if there are any."""
        if count := len(self._waiting):
            apply()
            for _ in range(count):
                self._waiting.popleft().set()
