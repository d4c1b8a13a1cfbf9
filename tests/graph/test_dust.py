import random
import statistics

import pytest

from streamd.graph.dust import dust_amount
from streamd.graph.window import Graph
from tests.support.graphs import batch_of, graph_of
from tests.support.inputs import read_paths

HONEST = [(f"a{n}", f"b{n}", 10.0 * (n + 1), 0.0) for n in range(9)]  # the median is 50


def test_dust_is_a_share_of_the_median_of_each_asset(tmp_path):
    rows = [
        f"a{n},b{n},{n * size},{unit}\n"
        for unit, size in (("USD", 10), ("JPY", 2000))
        for n in range(10)
    ]
    (tmp_path / "log.csv").write_text("from,to,amount,currency\n" + "".join(rows))
    graph = Graph()
    graph.apply(read_paths(tmp_path / "log.csv").batch)
    found = {graph.unit_of(name): dust_amount(graph, name, 0.001) for name in graph.nodes_of("a1")}
    assert found == pytest.approx({"USD": 0.05, "JPY": 10})
    assert dust_amount(Graph(), "anyone", 0.001) == 0


@pytest.mark.parametrize(
    "washed",
    [
        [("xy"[n % 2], "yx"[n % 2], 1e9, 1.0) for n in range(500)],
        [(f"s{n}", f"s{n + 1}", 1e9 - n, 1.0) for n in range(500)],
        [row for n in range(250) for row in (("x", f"s{n}", 1e9, 1.0), (f"s{n}", "x", 1e9, 1.0))],
    ],
    ids=["to and fro", "down a chain", "out and back"],
)
def test_one_large_sum_that_goes_round_does_not_raise_it(washed):
    assert dust_amount(graph_of(HONEST + washed), "a0", 0.001) <= 0.09


def test_a_sample_is_near_the_median_and_the_same_whatever_has_expired():
    draw = random.Random(0)
    rows = [
        (f"a{n}", f"b{n}", draw.lognormvariate(0, 2), n - 500.0 * draw.random())
        for n in range(20_000)
    ]
    graph = Graph(window_seconds=10_000)
    graph.apply(batch_of(rows))
    live = [row for row in rows if row[3] > graph.clock - 10_000]
    dust = dust_amount(graph, "a0", 0.001)
    assert dust == dust_amount(graph_of(live), "a0", 0.001)
    assert dust == pytest.approx(statistics.median(row[2] for row in live) / 1000, rel=0.1)
