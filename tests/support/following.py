"""A source of blocks that feeds a graph, for tests to wait on."""

import msgspec
import numpy as np

from connectors.sources.table import choose_source
from streamd.config_loader import load_config
from streamd.graph.window import Graph
from tests.support.broker import wait_until


def transfers_of(graph):
    """Each `(source, target, weight, time, id)` of the window, sorted."""
    return sorted(map(msgspec.structs.astuple, graph.describe(graph.all_transfers())))


class Following:
    """`settings` are those of the table `kind`. Leaving and entering again is a restart."""

    def __init__(self, kind, url=None, window="all", confirmations=0, **settings):
        settings = {"url": url, "poll_seconds": 0.01, **settings} if url else settings
        overrides = {f"{kind}.{key}": value for key, value in settings.items()}
        overrides |= {"window": window, "input.confirmations": confirmations}
        self.config = load_config(overrides=overrides)
        self.graph, self.position, self.notes, self.ids = Graph(), None, [], []
        self.marks = set()  # the transaction and the attribute of each value of 1

    def __enter__(self):
        chosen = choose_source(self.config.source_tables())
        self.source = chosen.open(self.config.input, self.position, self.notes.append)
        return self

    def __exit__(self, *_):
        self.position = self.source.position()
        self.source.close()

    def until(self, condition, what="the source"):
        def polled():
            while len(batch := self.source.poll(0.01)):
                assert not batch.rejects and not batch.unresolved
                self.ids += filter(None, batch.id.to_pylist())
                ids = np.repeat(batch.transaction_ids(), np.diff(batch.first_row)).tolist()
                for name, values in batch.attributes.items():
                    rows = zip(ids, values, strict=True)
                    self.marks.update((id, name) for id, value in rows if value == 1)
                self.graph.apply(batch)
            return condition()

        wait_until(polled, what)

    def reach(self, height):
        self.until(lambda: self.source.connected and self.source.progress().height == height)

    def wait_for_problem(self, text):
        self.until(lambda: text in self.source.problem, text)
        assert not self.source.connected
