"""Write the fixture of the current state format: `python -m tests.state.make_fixture`.

Run it once for each new format. A released fixture is never written again: every later version
must open it as it is.
"""

import json
import shutil
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from streamd.state.checkpoint import VERSION
from tests.support.in_process import START, Inbox, batch_of, configured, open_daemon, ring_rows

FIXTURES = Path(__file__).with_name("fixtures")
SETTINGS = {"window": "1h", "daemon__quiet": "0s", "watch__addresses": ["open-1"]}


def batches():
    """A ring that has expired, one that is active, and the first hops of a third, with ids."""
    rows = ring_rows("ended-", START) + ring_rows("open-", START + 4000)
    rows += [("open-1", "outsider", 5.0, START + 4200), *ring_rows("begun-", START + 4300)[:3]]
    return [batch_of([(*row, f"{number:064x}") for number, row in enumerate(rows)])]


def make(folder):
    with TemporaryDirectory() as state:
        config = configured(state, **SETTINGS)
        with closing(open_daemon(config, batches(), Inbox(down=True))) as daemon:
            for _ in range(3):
                daemon.loop.step()
            daemon.save()
            history = daemon.history
            expected = {
                "summary": daemon.engine.summary(),
                "communities": {c.id: [c.members, c.status] for c in history.each_community()},
                "alerts": {alert.id: alert.status for alert in history.each_alert()},
                "centrality": daemon.engine.analysis.top("markov", 1),
            }
            history.database.seal()
        folder.mkdir(parents=True)
        for name in ("checkpoint", "history.sqlite"):
            shutil.copy(Path(state) / name, folder)
    (folder / "expected.json").write_text(
        json.dumps(msgspec.to_builtins(expected), indent=1) + "\n"
    )


if __name__ == "__main__":
    target = FIXTURES / f"format-{VERSION}"
    if target.exists():
        sys.exit(f"{target} exists; a released fixture must stay as it is")
    make(target)
