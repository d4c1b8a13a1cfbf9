import csv
import io

import networkx as nx
import pytest

from tests.support.environment import run_streamd
from tests.web.casework import LAPS, MARKUP, RING, TAG, client_of, open_case


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    context = open_case(tmp_path_factory.mktemp("case"))
    ring = {"community": context.history.communities(member=MARKUP)[0].id}
    with client_of(context) as api:
        yield lambda format, **selection: api.get(
            "export", params={"format": format, **(selection or ring)}
        ).raise_for_status()


def test_json_holds_the_finding_its_tags_and_its_transfers(export):
    document = export("json").json()
    assert (document["version"], document["kind"], document["unit"]) == (1, "community", "BTC")
    assert sorted(document["finding"]["members"]) == sorted(RING)
    assert {"node": MARKUP, "label": "=2+2", "watched": True} in document["nodes"]
    assert len(document["transfers"]) == 5 * LAPS


def test_no_cell_of_the_csv_is_a_formula(export):
    rows = list(csv.DictReader(io.StringIO(export("csv").text)))
    assert len(rows) == 5 * LAPS
    assert not [cell for row in rows for cell in row.values() if cell.startswith("=")]
    assert rows[1] == {
        "source": "a/b?c#d",
        "target": "'=1+1",
        "weight": rows[1]["weight"],
        "time": "2023-11-14T22:14:20Z",
        "id": "tx/1",
        "unit": "BTC",
        "source_tags": "",
        "target_tags": "",
        "principal": "0.0",
    }
    assert float(rows[1]["weight"]) == 10


@pytest.mark.parametrize("format", ["csv", "graphml"])
def test_streamd_reads_its_own_export(export, tmp_path, format):
    path = tmp_path / f"trace.{format}"
    path.write_bytes(export(format, node="thief", direction="forward").content)
    rows = list(csv.reader(io.StringIO(run_streamd("edges", path).stdout)))[1:]
    edges = [(source, target, float(weight)) for source, target, weight, _ in rows]
    assert edges == [("mule", "left", 30), ("mule", "right", 45), ("thief", "mule", 100)]


def test_graphml_keeps_names_as_text_and_each_transfer_as_an_edge(export):
    graph = nx.parse_graphml(export("graphml").content)
    assert sorted(graph) == sorted(RING)
    assert (graph.number_of_edges(), graph.size("weight")) == (5 * LAPS, 50 * LAPS)
    assert nx.parse_graphml(export("graphml", node="thief").content).nodes["thief"]["tags"] == TAG


def test_a_character_that_xml_cannot_hold_is_written_out(export):
    graph = nx.parse_graphml(export("graphml", node="bell\a").content)
    assert list(graph.edges) == [("bell\\u0007", "line\nbreak")]


def test_a_name_cannot_reach_into_the_file_name(export):
    disposition = export("csv", node="50% é\"'&").headers["Content-Disposition"]
    assert disposition == 'attachment; filename="streamd-address-50.csv"'
