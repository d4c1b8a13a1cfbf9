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

from connectors.events import EventBatch
from streamd.state.checkpoint import VERSION
from tests.support.in_process import START, Inbox, batch_of, configured, open_daemon, ring_rows
from tests.support.laundering import Coins

FIXTURES = Path(__file__).with_name("fixtures")
SETTINGS = {"window": "1h", "daemon__quiet": "0s", "watch__addresses": ["open-1"]}
COIN_SETTINGS = {"daemon__quiet": "0s", "watch__addresses": ["thief"]}


def batches():
    """A ring that has expired, one that is active, and the first hops of a third, with ids."""
    rows = ring_rows("ended-", START) + ring_rows("open-", START + 4000)
    rows += [("open-1", "outsider", 5.0, START + 4200), *ring_rows("begun-", START + 4300)[:3]]
    return [batch_of([(*row, f"{number:064x}") for number, row in enumerate(rows)])]


def theft():
    """A watched coin, halved twice and passed on; and the four coins where it rests."""
    chain = Coins()
    chain.traffic()
    coins = chain.pay([("thief", 80_000_000)], ("a", 80_000_000))
    for ways in (2, 2, 1, 1):
        parts = (
            chain.pay([coin], *((f"{coin[0]}{n}", coin[1] // ways) for n in range(ways)))
            for coin in coins
        )
        coins = [coin for part in parts for coin in part]
    return chain, coins


def written(chain, folder):
    return EventBatch.concat(chain.batches(folder))


def make(folder, log, settings):
    with TemporaryDirectory() as state:
        config = configured(state, **settings)
        with closing(open_daemon(config, log, Inbox(down=True))) as daemon:
            for _ in range(len(log) + 2):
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
        shutil.copytree(Path(state) / "archive", folder / "archive")
    (folder / "expected.json").write_text(
        json.dumps(msgspec.to_builtins(expected), indent=1) + "\n"
    )


if __name__ == "__main__":
    target = FIXTURES / f"format-{VERSION}"
    if target.exists():
        sys.exit(f"{target} exists; a released fixture must stay as it is")
    make(target, batches(), SETTINGS)
    with TemporaryDirectory() as scratch:
        make(target / "coins", [written(theft()[0], Path(scratch))], COIN_SETTINGS)
