"""How a parallel run keeps its cores busy."""

import tempfile
from pathlib import Path

from tests.support.environment import run_streamd

LONGEST = ("tests/daemon/", "tests/system/", "tests/web/", "tests/replay/", "tests/test_")


def pytest_sessionstart(session):
    """Compile the common kernels once, and not in every worker at the same time."""
    if getattr(session.config.option, "numprocesses", None):
        with tempfile.TemporaryDirectory() as folder:
            (log := Path(folder, "log.csv")).write_text("source,target\na,b\nb,c\nc,a\n")
            run_streamd("replay", log, "--out", Path(folder, "out"))


def pytest_collection_modifyitems(items):
    """The long files go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not item.nodeid.startswith(LONGEST))
