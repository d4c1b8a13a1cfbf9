from collections import Counter, defaultdict

import networkx as nx
import numpy as np
import pytest

from connectors.events import EventBatch, Kind
from connectors.sources.synthetic import source as synthetic
from connectors.sources.synthetic.source import SyntheticSource

LENGTH = 40_000


def rows_of(batches):
    batch = EventBatch.concat(list(batches))
    record = np.repeat(np.arange(len(batch)), np.diff(batch.first_row))
    columns = batch.source, batch.target, batch.weight, batch.time[record], batch.id.take(record)
    return list(zip(*(column.tolist() for column in columns), strict=True))


@pytest.fixture(scope="module")
def played():
    source = SyntheticSource(3, transactions=LENGTH, per_second=2)
    batches = list(source)
    return source, EventBatch.concat(batches), rows_of(batches)


def test_it_has_the_length_and_rate_asked_for(played):
    _, batch, _ = played
    assert len(batch) == len(batch.id.unique()) == LENGTH
    assert (np.diff(batch.time) >= 0).all() and (batch.weight > 0).all()
    assert LENGTH / np.ptp(batch.time) == pytest.approx(2, rel=0.1)


def test_the_batch_size_does_not_change_it(played):
    source = SyntheticSource(3, transactions=LENGTH, per_second=2, batch_records=777)
    assert rows_of(source) == played[2]
    assert source.truth == played[0].truth


def test_another_seed_shares_no_address(played):
    other = rows_of(SyntheticSource(4, transactions=1000))
    assert {row[0] for row in other}.isdisjoint(row[0] for row in played[2])


def test_it_has_hubs_one_time_addresses_change_and_mixes(played):
    source, batch, rows = played
    transactions = Counter(name for name, _ in {(n, row[4]) for row in rows for n in row[:2]})
    hub, most = transactions.most_common(1)[0]
    assert most > 500 and hub == source.tags[1].address
    assert sum(count <= 2 for count in transactions.values()) > 0.8 * len(transactions)
    assert any(row[0] == row[1] for row in rows)
    relays = {name for name in transactions if name.startswith("tx:")}
    mixes = batch.id.take(np.flatnonzero(batch.kind == Kind.COINJOIN)).tolist()
    assert mixes and relays == {f"tx:{id}" for id in mixes}


def test_the_truth_describes_the_stream(played):
    source, _, rows = played
    paid_by = defaultdict(list)
    for row in rows:
        paid_by[row[0]].append(row)
    finished = [group for group in source.truth if group.completed <= source.clock]
    assert {group.kind for group in finished} == {"ring", "cycle", "dense"}
    for group in finished:
        inside = [row for name in group.members for row in paid_by[name] if row[1] in group.members]
        inside.sort(key=lambda row: row[3])
        size, laps = len(group.members), len(inside) / len(group.members)
        assert 4 <= size <= 15 and inside[-1][3] == group.completed
        if group.kind == "dense":
            assert min(degree for _, degree in nx.Graph(r[:2] for r in inside).degree) >= size / 2
        else:
            assert laps in ((1,) if group.kind == "cycle" else (3, 4, 5, 6))
            assert [row[0] for row in inside] == list(group.members) * int(laps)
            kept = np.array([row[2] for row in inside])
            assert (np.abs(kept[1:] / kept[:-1] - 0.985) <= 0.01501).all()


class Clock:
    now = 2e9

    def time(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


def test_the_demo_starts_with_a_ring_and_a_ransom_and_then_keeps_to_the_clock(monkeypatch):
    monkeypatch.setattr(synthetic, "time", clock := Clock())
    source, backlog = SyntheticSource.demo(), []
    while len(batch := source.poll(0)):
        backlog.append(batch)
    assert source.truth[0].kind == "ring" and source.truth[0].completed < source.clock <= 2e9
    assert source.watched in {row[0] for row in rows_of(backlog)}
    clock.now += 5
    live = source.poll(1)
    assert live.time[0] > 2e9 and live.time[-1] <= clock.now
