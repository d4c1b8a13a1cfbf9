import math
import random

import pytest

from streamd.graph.layout import NO_SERVICE, OWN, WATCHED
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


def dusters(count, amount=1e-4, start=0.0, seconds=60.0, returned=False):
    rows = []
    for n, name in enumerate(names("d", count)):
        time = start + seconds * n / count
        rows += [(name, "x", amount, time), *[("x", name, amount, time)] * returned]
    return rows


THEFT = [("thief", "x", 500.0, 5 * DAY)]
DUSTINGS = {
    "110 over days": THEFT + dusters(110, start=5 * DAY, seconds=4 * DAY),
    "before the theft": dusters(1000, seconds=4 * DAY) + THEFT,
    "20,000": THEFT + dusters(20_000, start=5 * DAY),
    "zero transfers": THEFT + dusters(1000, 0.0, 5 * DAY, returned=True),
    "20,000 returned": THEFT + dusters(20_000, start=5 * DAY, returned=True),
    "sprayed by the mule": THEFT + [(b, a, *rest) for a, b, *rest in dusters(1000, start=5 * DAY)],
    "returned": THEFT + dusters(30, start=5 * DAY, returned=True),
    "beside a burst to 300": paying(300, 600) + dusters(1000, start=600, seconds=4 * DAY),
    "one late speck": paying(300, 600) + dusters(1, start=4 * DAY),
    "a few returned beside 30 payees": paying(30, 600) + dusters(8, start=600, returned=True),
    "beside one regular payee": [("x", "y", 3.0, 0.0)] * 400 + dusters(1000, seconds=4 * DAY),
}


@pytest.mark.parametrize("dusting", DUSTINGS)
def test_dust_makes_no_service(dusting):
    assert service_reason(graph_of(DUSTINGS[dusting]), "x") == ""


def test_a_dusted_exchange_stays_a_service_and_a_whale_does_not_turn_its_customers_to_dust():
    rows = paying(400, 9 * DAY) + dusters(600, 1e-9, seconds=9 * DAY) + [("w", "x", 900.0, DAY)]
    assert service_reason(graph_of(sorted(rows, key=lambda row: row[3])), "x")


def test_an_address_of_ours_is_no_service():
    graph = graph_of(paying(1000, DAY))
    graph.mark(["x"], OWN)
    assert service_reason(graph, "x") == ""


def test_the_largest_transfer_of_a_busy_node_is_kept_through_expiry():
    draw, graph, rows = random.Random(1), Graph(window_seconds=100), []
    for start in range(0, 1000, 10):
        new = [
            (f"p{n}", "x", draw.lognormvariate(0, 5), float(n)) for n in range(start, start + 10)
        ]
        graph.apply(batch_of(new))
        rows = (rows + new)[-100:]
        if len(rows) > 32:
            expected = math.floor(math.log2(max(row[2] for row in rows))) + 129
            assert graph.adjacency.nodes["magnitude"][graph.find("x")] == expected
