"""How a parallel run keeps its cores busy."""

import gc
import subprocess
import sys

from connectors.events import EventBatch
from connectors.sources.synthetic.source import SyntheticSource
from streamd.compute.kernels import thread_count
from streamd.config import Config
from streamd.engine import Engine
from tests.support.broker import shared_address, which_broker

BROKER = which_broker()
LONGEST = ("tests/daemon/", "tests/system/", "tests/web/", "tests/replay/", "tests/test_")

gc.set_threshold(100_000)  # compiling makes millions of objects


def pytest_xdist_auto_num_workers():
    """One more than there are cores, since many tests wait for a server."""
    return thread_count(0) + 1


def pytest_report_header():
    return f"Kafka tests run on {BROKER}"


def pytest_sessionstart(session):
    """Start Kafka and compile the common kernels once, and not in every worker at the same time."""
    if getattr(session.config.option, "numprocesses", None):
        with subprocess.Popen([sys.executable, "-m", "streamd.engine.rehearsal", "flows"]):
            shared_address()
            coins = SyntheticSource(transactions=6000, hop_seconds=2, group_seconds=30)
            edges = EventBatch.of_edges([coins.watched, *"abc"], [*"abca"])
            for batches in (coins, [edges]):
                engine = Engine(Config(), coins.tags)
                for batch in batches:
                    engine.ingest(batch)
                engine.finish()
                Engine.restore(engine.freeze()(), engine.config, engine.tags)


def pytest_collection_modifyitems(items):
    """The long files go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not item.nodeid.startswith(LONGEST))
