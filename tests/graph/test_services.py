import random

import pytest

from streamd.graph.layout import NO_SERVICE, WATCHED
from streamd.graph.services import service_reason
from streamd.graph.window import Graph
from tests.support.graphs import batch_of, graph_of, names
from tests.support.inputs import read_paths

DAY = 86_400.0


def paying(count, seconds):
    return [("x", leaf, 1.0, seconds * n / (count - 1)) for n, leaf in enumerate(names("c", count))]


@pytest.mark.parametrize(
    ("transfers", "reason"),
    [
        (paying(99, 9 * DAY), ""),
        (paying(500, 600), ""),
        (paying(100, 9 * DAY), "it has dealt with 100 addresses over 9 days"),
        (paying(1000, 600), "it has dealt with 1,000 addresses"),
        (paying(24, 1) + [(leaf, "x") for leaf in names("c", 4)], ""),
        (
            paying(24, 1) + [(leaf, "x") for leaf in names("c", 5)],
            "it has dealt with 24 addresses, and both pays and is paid by 5 of them",
        ),
    ],
)
def test_what_makes_a_likely_service(transfers, reason):
    assert service_reason(graph_of(transfers), "x") == reason


@pytest.mark.parametrize("flag", [WATCHED, NO_SERVICE])
def test_a_tag_overrides_behaviour(flag):
    graph = graph_of(paying(1000, DAY))
    graph.mark(["x"], flag)
    assert service_reason(graph, "x") == ""


def test_two_way_counterparties_are_counted_through_expiry():
    draw, people, graph = random.Random(0), names("p", 12), Graph(window_seconds=100)
    rows = [(*draw.sample(people, 2), 1.0, float(n)) for n in range(400)]
    graph.apply(batch_of(rows))
    pairs = {(a, b) for a, b, _, time in rows if time > 299}
    expected = [sum((p, q) in pairs and (q, p) in pairs for q in people) for p in people]
    assert graph.adjacency.two_way[graph.find_all(people)].tolist() == expected


@pytest.mark.parametrize("customers", [255, 256, 260, 261])
def test_a_young_hub_with_hundreds_of_two_way_customers_is_a_service(tmp_path, customers):
    lines = (f"c{n},hub,5,{n + 1}\nhub,c{n},4,{n + 1}\n" for n in range(customers))
    (tmp_path / "log.csv").write_text("from,to,amount,time\n" + "".join(lines))
    graph = Graph()
    graph.apply(read_paths(tmp_path / "log.csv").batch)
    assert service_reason(graph, "hub").endswith(f"is paid by {customers} of them")
