"""Rows of a table, replaced and erased by their key alone, against a dictionary."""

import random
from dataclasses import replace

import numpy as np
import pytest

from connectors.events import EventBatch, Kind
from streamd.compute.serialization import materialize
from streamd.graph.saving import saving
from streamd.graph.window import Graph
from tests.support.graphs import graph_of


def upsert(id, source, target, weight, time=0.0):
    return EventBatch.of_edges([source], [target], weight, time, [id], Kind.UPSERT)


def erase(id):
    rowless = EventBatch.of_block(Kind.ERASE, -1, 0, np.nan)
    return replace(rowless, id=upsert(id, "a", "b", 1).id)


def transfers(graph):
    found = graph.describe(graph.all_transfers())
    return sorted((it.id, it.source, it.target, it.weight, it.time) for it in found)


@pytest.mark.parametrize("window", [40.0, np.inf])
def test_the_graph_equals_the_table_through_expiry_compaction_and_restarts(window):
    draw, graph, clock = random.Random(7), Graph(window), -np.inf
    table, others = {}, []
    for step in range(150):
        changes = []
        for _ in range(draw.randrange(1, 30)):
            id, time = str(draw.randrange(60)), float(step - draw.choice([0, 0, 3, 50]))
            row = (*draw.sample("abcd", 2), float(draw.randrange(1, 3)), time)
            if (choice := draw.random()) < 0.2:
                table.pop(id, None)
                changes.append(erase(id))
                continue
            if choice < 0.4:  # from another topic, without an id
                others.append(("", *row))
                changes.append(EventBatch.of_edges([row[0]], [row[1]], row[2], time))
            else:
                table[id] = row = table.get(id, row) if choice < 0.5 else row
                changes.append(upsert(id, *row))
            clock = max(clock, row[3])
        graph.apply(EventBatch.concat(changes))
        if draw.random() < 0.1:
            graph = Graph.restore(materialize(saving(graph.freeze())), window)
        rows = [*others, *((id, *row) for id, row in table.items())]
        assert transfers(graph) == sorted(row for row in rows if row[4] > clock - window)


def test_only_a_payment_that_changed_is_reported_as_taken_back():
    graph = graph_of(upsert("1", "a", "b", 5), upsert("2", "a", "b", 6), upsert("3", "a", "a", 0))
    changes = [upsert("1", "a", "b", 5), upsert("3", "a", "b", 7), erase("2"), erase("9")]
    graph.apply(EventBatch.concat(changes))
    assert [(it.id, it.transfers[0].weight) for it in graph.taken_back] == [("2", 6)]
    assert graph.counters.duplicates == 1


def test_an_event_that_shares_a_rows_id_is_not_that_row():
    graph = graph_of(EventBatch.of_edges(["a"], ["b"], 5.0, 0.0, ["1"]), erase("1"))
    assert transfers(graph) == [("1", "a", "b", 5, 0)]
