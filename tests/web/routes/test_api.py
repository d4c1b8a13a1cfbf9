import math
import random
import re
from urllib.parse import quote

import msgspec
import numpy as np
import pytest

from streamd.findings.records import Alert, Community
from streamd.web import activity
from streamd.web.activity import largest_first
from streamd.web.routes.addresses import Address
from streamd.web.routes.parameters import Page
from streamd.web.routes.rankings import histogram
from tests.web.casework import (
    HUB_PAYEES,
    LAPS,
    RING,
    START,
    TAG,
    client_of,
    open_case,
    read,
    transfers,
)


@pytest.fixture(scope="module")
def context(tmp_path_factory):
    return open_case(tmp_path_factory.mktemp("case"))


@pytest.fixture(scope="module")
def api(context):
    with client_of(context) as client:
        yield client


def test_summary_counts_the_log(api):
    rows = transfers()
    summary = read(api, "summary")
    assert summary["events"] == summary["transfers"] == len(rows)
    assert summary["edges"] == len({row[:2] for row in rows})
    assert summary["nodes"] == len({name for row in rows for name in row[:2]})
    assert summary["weight"] == sum(row[2] for row in rows)
    assert summary["rejected"] == summary["duplicates"] == 0


def test_an_alert_leads_to_its_community_and_that_to_its_transfers(api):
    alerts = msgspec.convert(read(api, "alerts", node="=1+1"), Page[Alert]).items
    alert = next(alert for alert in alerts if alert.community)
    assert read(api, f"alerts/{alert.id}")["summary"] == alert.summary
    ring = msgspec.convert(read(api, f"communities/{alert.community}"), Community)
    assert sorted(ring.members) == sorted(RING)
    assert [row.id for row in ring.evidence] == [f"tx/{at}" for at in range(5 * LAPS)]


@pytest.mark.parametrize(
    ("path", "key", "value"),
    [("communities", "shape", "ring"), ("alerts", "name", "watchlist")],
)
def test_filters_keep_exactly_what_matches(api, path, key, value):
    everything = read(api, path, limit=500)["items"]
    page = read(api, path, **{key: value})
    assert page["items"] == [item for item in everything if item[key] == value] != []
    assert page["total"] == len(page["items"])
    assert read(api, path, status="resolved" if path == "alerts" else "displaced", node="x") == {
        "items": [],
        "total": 0,
        "offset": 0,
        "limit": 50,
    }


def test_lists_can_leave_their_evidence_out(api):
    for path in ("communities", "alerts"):
        assert any(item["evidence"] for item in read(api, path)["items"])
        assert not any(item["evidence"] for item in read(api, path, evidence=False)["items"])


@pytest.mark.parametrize("path", ["alerts", "centrality", "clusters", "clusters/1"])
def test_pages_join_up_into_the_whole_list(api, path):
    whole = read(api, path, limit=500)
    pages = [read(api, path, limit=2, offset=at) for at in range(0, whole["total"] + 2, 2)]
    assert [item for page in pages for item in page["items"]] == whole["items"] != []
    assert {page["total"] for page in pages} == {len(whole["items"])}


def test_the_hub_is_the_most_central_with_the_entropy_of_its_even_split(api):
    first = read(api, "centrality")["items"][0]
    # Row `hub` of (I + diag(W) - A)^-1: it stops there, or at a payee, with 1/41 each.
    assert (first["node"], first["rank"]) == ("hub", 1)
    assert first["score"] == pytest.approx(math.log2(HUB_PAYEES + 1))
    distribution = read(api, "distribution")
    assert sum(distribution["counts"]) == read(api, "summary")["nodes"]
    assert distribution["scatter"][0]["largest"] == pytest.approx(1 / (HUB_PAYEES + 1))


def test_clusters_share_out_the_addresses(api):
    clusters = read(api, "clusters", limit=500)["items"]
    members = {c["id"]: read(api, f"clusters/{c['id']}", limit=500)["items"] for c in clusters}
    assert [len(members[c["id"]]) for c in clusters] == [c["size"] for c in clusters]
    names = sorted(member["node"] for cluster in members.values() for member in cluster)
    assert names == sorted({name for row in transfers() for name in row[:2]})


@pytest.mark.parametrize("name", [*RING, "bell\a", "line\nbreak"])
def test_any_name_can_be_opened_and_found(api, name):
    assert read(api, "nodes", name=name)["node"] == name
    assert read(api, "search", prefix=name)[0]["node"] == name
    if name not in ("..", "line\nbreak"):
        assert read(api, f"nodes/{quote(name, safe='')}")["node"] == name


def test_an_address_has_its_tags_dealings_and_exposure(api):
    thief = msgspec.convert(read(api, "nodes/thief"), Address)
    assert (thief.watched, thief.label, thief.tags[0].abuse) == (True, TAG, "ransomware")
    mule = msgspec.convert(read(api, "nodes/mule"), Address)
    assert not mule.watched
    assert (mule.activity.received.amount, mule.activity.sent.amount) == (100, 75)
    assert [(p.node, p.amount) for p in mule.activity.sent.largest] == [("right", 45), ("left", 30)]
    assert mule.activity.received.largest[0].label == TAG
    assert [(exposure.origin, exposure.received) for exposure in mule.exposures] == [("thief", 100)]


def test_a_hub_shows_its_largest_flows_and_counts_the_rest(api):
    sent = read(api, "nodes/hub")["activity"]["sent"]
    assert [party["amount"] for party in sent["largest"]] == list(range(40, 30, -1))
    assert (sent["counterparties"], sent["amount"]) == (40, 820)
    trace = read(api, "trace", node="hub", limit=2)
    assert [stop["node"] for stop in trace["stops"]] == ["payee-40", "payee-39"]
    assert trace["share_left_out"] == pytest.approx(1 - 79 / 820)
    assert trace["reached"] == 40


def test_only_the_latest_transfers_of_a_huge_hub_are_read(context, monkeypatch):
    monkeypatch.setattr(activity, "_MAX_READ", 4)
    with client_of(context) as api:
        found = read(api, "nodes/hub")["activity"]
    assert (found["transfers"], found["examined"]) == (40, 4)
    assert found["sent"]["amount"] == 37 + 38 + 39 + 40


def test_a_trace_splits_money_in_proportion_both_ways(api):
    forward = read(api, "trace", node="thief")
    shares = {stop["node"]: stop["share"] for stop in forward["stops"]}
    assert shares == pytest.approx({"right": 0.45, "left": 0.3, "mule": 0.25})
    assert [row["target"] for row in forward["stops"][0]["path"]] == ["mule", "right"]
    (origin,) = read(api, "trace", node="left", direction="backward")["stops"]
    assert (origin["node"], origin["amount"], origin["hops"]) == ("victim", pytest.approx(30), 3)


def test_circles_are_found_on_demand(api):
    assert sorted(read(api, "circles", node="=1+1")[0]["members"]) == sorted(RING)


def test_a_graph_has_the_fields_of_grafanas_panel_and_grows_by_neighbours(api):
    selection = {"node": "mule", "direction": "forward"}
    before = read(api, "graph", **selection)
    assert {"id", "title", "subtitle", "mainstat"} <= before["nodes"][0].keys()
    edges = [(edge["source"], edge["target"], edge["mainstat"]) for edge in before["edges"]]
    assert edges == [("mule", "left", 30), ("mule", "right", 45)]
    after = read(api, "graph", **selection, expand=["mule", "thief", "not drawn"])
    places = {node["id"]: (node["fixedX"], node["fixedY"]) for node in after["nodes"]}
    assert places.keys() == {"victim", "thief", "mule", "left", "right"}
    assert all(places[node["id"]] == (node["fixedX"], node["fixedY"]) for node in before["nodes"])
    assert [node["id"] for node in after["nodes"] if node["highlighted"]] == ["thief"]


def test_an_expanded_hub_says_how_many_flows_it_left_out(api):
    drawing = read(api, "graph", node="payee-1", expand="hub")
    assert len(drawing["edges"]) + drawing["edges_left_out"] == HUB_PAYEES
    assert {edge["mainstat"] for edge in drawing["edges"]} == {1, 35, 36, 37, 38, 39, 40}


def test_a_cluster_is_drawn_with_the_transfers_inside_it(api):
    id = read(api, "nodes", name="=1+1")["clusters"][0]["id"]
    members = {member["node"] for member in read(api, f"clusters/{id}")["items"]}
    inside = {row[:2] for row in transfers() if members.issuperset(row[:2])}
    edges = read(api, "graph", cluster=id)["edges"]
    assert {(edge["source"], edge["target"]) for edge in edges} == inside != set()


@pytest.mark.parametrize(
    ("url", "status", "reason"),
    [
        ("alerts?severity=grave", 422, "severity: Input should be 'info'"),
        ("communities?limit=501", 422, "limit: Input should be less than or equal to 500"),
        ("centrality?offset=-1", 422, "offset"),
        ("centrality?method=pagerank", 404, "it has markov"),
        ("clusters/99999999999999999999999", 404, "no cluster"),
        ("communities/none", 404, "no community"),
        ("nodes/nobody", 404, "no transfer in the window"),
        ("trace?node=nobody", 404, "no transfer in the window"),
        ("circles", 422, "node: Field required"),
        ("graph?node=hub&alert=x", 400, "exactly one"),
        ("export?node=hub&format=xls", 422, "format"),
    ],
)
def test_a_bad_request_is_refused_with_its_reason(api, url, status, reason):
    response = api.get(url)
    assert response.status_code == status
    assert reason in response.json()["detail"]


@pytest.mark.parametrize("rows", [None, [], [("a", "a", 0, START, ""), ("a", "b", -3, START, "")]])
def test_no_value_of_any_parameter_is_a_server_error(tmp_path, rows):
    values = ["", "0", "1", "-1", "1e9", "9" * 30, "nan", "%00", "%ff", "%ed%a0%80", "a", "hub"]
    values += ["forward", "backward", "markov", "csv", "graphml", "%27", "x" * 3000]
    chance, statuses = random.Random(0), set()
    with client_of(open_case(tmp_path, rows)) as api:
        for path, item in read(api, "openapi.json")["paths"].items():
            if "get" not in item:
                continue
            names = [p["name"] for p in item["get"].get("parameters", ()) if p["in"] == "query"]
            for _ in range(3 * len(names) + 4):
                url = re.sub("{.*}", chance.choice(values), path.removeprefix("/api/v1/"))
                chosen = chance.sample(names, min(len(names), chance.randint(0, 2)))
                query = "&".join(f"{name}={chance.choice(values)}" for name in chosen)
                statuses.add(api.get(f"{url}?{query}").status_code)
    assert statuses == {200, 400, 404, 422}


def test_the_openapi_document_types_every_route(api):
    document = api.get("openapi.json")
    paths, schemas = document.json()["paths"], document.json()["components"]["schemas"]
    contract = ("summary", "communities", "alerts", "centrality", "clusters", "nodes/{name}")
    assert {f"/api/v1/{path}" for path in contract} <= paths.keys()
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', document.text)) <= schemas.keys()
    result = paths["/api/v1/summary"]["get"]["responses"]["200"]["content"]["application/json"]
    fields = schemas[result["schema"]["$ref"].rpartition("/")[2]]["properties"]
    assert fields.keys() == read(api, "summary").keys()


def test_pages_allow_only_their_own_scripts(api):
    page = api.get("http://127.0.0.1/")
    assert "default-src 'none'; script-src 'self';" in page.headers["Content-Security-Policy"]
    assert api.get("http://127.0.0.1/static/routes.py").status_code == 404


@pytest.mark.parametrize("seed", range(20))
def test_the_quick_histogram_and_top_agree_with_numpy(seed):
    values = np.random.default_rng(seed).integers(0, 9, 50) / 7
    edges, counts = histogram(values, np.argsort(values))
    assert list(counts) == np.histogram(values, edges)[0].tolist()
    for count in (0, 1, 7, 50, 51):
        expected = np.argsort(-values, kind="stable")[:count]
        assert largest_first(values, count).tolist() == expected.tolist()
