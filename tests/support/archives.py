"""Archives in tests: tiny parts, random streams with every kind of record, and what they hold."""

import random
import sys
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import pairwise

import numpy as np

from connectors.archive.reading import Archive
from connectors.events import EventBatch, Kind
from streamd.archive.writer import ArchiveWriter
from streamd.engine import Engine
from streamd.graph.window import Graph
from tests.support.chains import Feed, Miner, core, described, esplora
from tests.support.in_process import START, configured


def shrink(monkeypatch, group_numbers=8, part_groups=4, shelf_parts=3):
    """So that a few hundred rows fill several groups, parts and shelves."""
    sizes = {
        "GROUP_NUMBERS": group_numbers,
        "PART_GROUPS": part_groups,
        "_PART_NUMBERS": group_numbers * part_groups,
        "SHELF_PARTS": shelf_parts,
        "_PAGE_ENTRIES": 16 * part_groups,
        "_JOB_ROWS": 2 * group_numbers,
    }
    for name, module in list(sys.modules.items()):
        if name.startswith(("streamd.archive.", "connectors.archive.")):
            for constant in sizes.keys() & vars(module).keys():
                monkeypatch.setattr(module, constant, sizes[constant])


@contextmanager
def archiving(folder, notes=None, tags=(), **settings):
    """An engine without analysis, and the writer that follows it."""
    engine = Engine(configured(folder, **settings), tags, analysis=False)
    notify = [].append if notes is None else notes.append
    with closing(ArchiveWriter(folder, engine, b"", notify)) as writer:
        yield engine, writer


def save(engine, writer):
    writer.commit(writer.pin()(), engine.graph.clock)


def graph_of(batches):
    """With a window of all time."""
    graph = Graph()
    for batch in batches:
        graph.apply(batch)
    return graph


def archived(folder):
    return graph_of(Archive.open(folder).batches())


def transfers(graph):
    """Each with its transaction, in order of arrival."""
    rows = graph.all_transfers()
    return list(zip(graph.describe(rows), graph.transaction_ids(rows), strict=True))


def coins(graph):
    """Each transaction's inputs and outputs with their links, and whether it is confirmed."""
    return {id: (tx.inputs, tx.outputs, tx.confirmed) for id, tx in described(graph).items()}


def ledger(seed, count=150):
    """Batches of transfers, upserts and corrections. Some are late, and some come twice."""
    draw, records, sent = random.Random(seed), [], []
    kinds = [Kind.TRANSFER] * 12 + [Kind.UPSERT] * 4
    kinds += [Kind.ERASE, Kind.DELETE, Kind.RETRACT, Kind.RETRACT, Kind.ATTRIBUTES]
    for number in range(count):
        kind = Kind.DELETE_NODE if draw.random() < 0.01 else draw.choice(kinds)
        asset, time = draw.choice(["", "", "@EUR"]), START + 60.0 * number
        source, target = (f"a{draw.randrange(9)}{asset}" for _ in range(2))
        weight, id = float(draw.randint(1, 3)), draw.choice(["", f"{number // 2:064x}:{number}"])
        if kind in (Kind.UPSERT, Kind.ERASE):
            id = f"key{draw.randrange(12)}"
        elif kind == Kind.RETRACT and sent:
            source, target, weight, _, id = draw.choice(sent)
        elif kind == Kind.ATTRIBUTES:
            target, id = "attribute:risk", ""
        elif kind == Kind.TRANSFER and draw.random() < 0.15:
            time -= 60.0 * draw.randrange(60)
        row = source, target, weight, time, id
        record = EventBatch.of_edges(*([it] for it in row), kind=kind)
        if kind == Kind.ERASE:
            record = EventBatch.without_rows(kind, time, record.id, -1, 0)
        elif kind == Kind.TRANSFER:
            sent.append(row)
            record = replace(record, attributes={"fee": np.array([number / 8])})
        records.append(replace(record, unit="USD", assets={"EUR": "EUR"}))
        if kind == Kind.TRANSFER and id and draw.random() < 0.2:
            records.append(records[-1])
    cuts = [0, *sorted(draw.sample(range(1, len(records)), 25)), len(records)]
    return [EventBatch.concat(records[a:b]) for a, b in pairwise(cuts)]


def forking_chain(seed, blocks=25):
    """Batches of a chain with forks up to four blocks deep, and a mempool."""
    miner, feed, batches = Miner(seed), Feed(), []
    chain, unspent, waiting = [], [[]], []
    for _ in range(blocks):
        if len(chain) > 4 and miner.random.random() < 0.25:
            depth = miner.random.randint(1, 4)
            waiting = [tx for block in chain[-depth:] for tx in block.txs]
            del chain[-depth:], unspent[-depth:]
        else:
            depth = 0
        for _ in range(depth + 1):
            unspent.append(list(unspent[-1]))
            block = miner.block(chain[-1] if chain else None, unspent[-1], waiting)
            waiting = [tx for tx in waiting if tx not in block.txs] if depth else []
            chain.append(block)
            batches.append(feed(core(block)))
        if unspent[-1] and miner.random.random() < 0.4:
            waiting = [miner.spend([miner.random.choice(unspent[-1])])]
            batches.append(feed(esplora(waiting[0])))
            replacement = miner.spend(waiting[0].inputs)
            if miner.random.random() < 0.5:
                waiting = [replacement]
                batches.append(feed(esplora(replacement)))
            # Either is mined next, so that none waits for longer than a window.
            unspent.append([it for it in unspent[-1] if it not in waiting[0].inputs])
            mined = miner.block(chain[-1], unspent[-1])
            chain.append(mined._replace(txs=(*mined.txs, *waiting)))
            batches.append(feed(core(chain[-1])))
        waiting = []
    return batches
