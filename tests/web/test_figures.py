"""Every case's sentence, drawing, table, report and export agree with each other and the input."""

import csv
import io
import math
import re
import zipfile
from collections import Counter, defaultdict
from contextlib import closing, contextmanager
from datetime import datetime

import pytest

from connectors.sources.synthetic.source import SyntheticSource
from connectors.wording import amount
from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.replay.folder import open_replay
from streamd.state.history import History
from streamd.state.inputs import Inputs
from streamd.web.context import RequestContext
from tests.support.environment import run_streamd
from tests.support.trades import Trades
from tests.web import inputs
from tests.web.casework import body_of, client_of, open_case, read

RANSOM, CASH_OUT = "115p7UMMngoj1pMvkpHijcRdfJNXj6LrLn", "1Q8maVpVNAZbPiavySQz9JaiwsfhbT9vBz"


@contextmanager
def replayed(folder, input):
    arguments, payments = input
    run_streamd("replay", *arguments, "--window", "all", "--out", folder / "out")
    engine, history = open_replay(folder / "out")
    with (
        closing(history),
        client_of(RequestContext.of_replay(engine, history, "", Inputs())) as api,
    ):
        yield api, Ledger(payments)


@pytest.fixture(scope="module")
def wannacry(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wannacry")
    with replayed(folder, inputs.wannacry(folder)) as opened:
        yield opened


class Ledger:
    """The input, to hold an export against."""

    def __init__(self, payments):
        self.payments, self._amounts = payments, defaultdict(list)
        for it in payments:
            self._amounts[it.source, it.target, int(it.time), it.id, it.unit].append(it.amount)

    def amounts_of(self, rows):
        """The input's amount for each row. No payment of the input is used twice."""
        keys, sums, left = list(map(_key, rows)), Counter(), {}
        for key, row in zip(keys, rows, strict=True):
            sums[key] += float(row["weight"])
        for key, row in zip(keys, rows, strict=True):
            unused, weight = left.setdefault(key, list(self._amounts[key])), float(row["weight"])
            if alike := [it for it in unused if math.isclose(it, weight, rel_tol=1e-9)]:
                unused.remove(alike[0])
                yield alike[0]
            else:  # several outputs of one transaction to one address
                assert unused == [pytest.approx(sums[key], rel=1e-9)], row
                yield unused[0] * weight / sums[key]


def _key(row):
    ends = (row[end].partition("@")[0] for end in ("source", "target"))
    return *ends, int(datetime.fromisoformat(row["time"]).timestamp()), row["id"], row["unit"]


def csv_of(api, route="export", **parameters):
    text = api.get(route, params={"format": "csv", **parameters}).raise_for_status().text
    return list(csv.DictReader(io.StringIO(text)))


def every(api, route, **parameters):
    first = read(api, route, limit=500, **parameters)
    later = range(500, first["total"], 500)
    pages = [first, *(read(api, route, limit=500, offset=at, **parameters) for at in later)]
    return [item for page in pages for item in page["items"]]


def check_selection(api, ledger, **selection):
    """Returns the export's rows and the totals, once the table and the drawing agree with them."""
    rows, totals = csv_of(api, **selection), read(api, "transfers", **selection)["totals"]
    amounts, sums = list(ledger.amounts_of(rows)), Counter()
    for row, paid in zip(rows, amounts, strict=True):
        sums[row["unit"]] += paid
    assert totals["transfers"] == len(rows)
    assert {it["unit"]: it["amount"] for it in totals["assets"] if it["transfers"]} == (
        pytest.approx(dict(sums))
    )
    listed = [(it["id"], it["weight"]) for it in every(api, "transfers", **selection)]
    assert listed == [(row["id"], float(row["weight"])) for row in rows]

    plain = read(api, "graph", **selection)
    groups, singles = (
        [it["id"] for it in plain["nodes"] if (it["detail__role"] == "group") == is_group]
        for is_group in (True, False)
    )
    expand = singles[:: len(singles) // 6 + 1]
    for opened in ([], groups[:1])[: 1 + bool(groups)]:
        drawing = read(api, "graph", expand=expand, open=opened, **selection)
        assert drawing["totals"] == totals
        drawn_as = {
            inside["node"]: it["id"]
            for it in drawing["nodes"]
            if it["detail__role"] == "group"
            for inside in every(api, "graph/folded", group=it["id"], open=opened, **selection)
        }
        assert len(drawn_as) == drawing["folded"] <= plain["folded"] - len(opened)
        check_drawing(drawing, zip(rows, amounts, strict=True), drawn_as)
    return rows, totals


def check_drawing(drawing, paid_rows, drawn_as):
    received, sent, flows, units = Counter(), Counter(), Counter(), {}
    for row, paid in paid_rows:
        source, target = (drawn_as.get(row[end], row[end]) for end in ("source", "target"))
        assert units.setdefault(source, row["unit"]) == row["unit"]
        if source != target:
            sent[source] += paid
            received[target] += paid
            flows[source, target] += paid
    assert drawn_as.keys().isdisjoint(node["id"] for node in drawing["nodes"])
    for node in drawing["nodes"]:
        if (name := node["id"]) in sent or name in received:
            figures = node["mainstat"], node["secondarystat"]
            assert figures == pytest.approx((received[name], sent[name])), name
    for edge in drawing["edges"]:
        link = edge["source"], edge["target"]
        assert edge["detail__outside"] == (link not in flows)
        if link in flows:
            assert edge["mainstat"] == pytest.approx(flows[link])
            assert edge["detail__unit"] == units[edge["source"]]


def check_every_case(api, ledger):
    cases = every(api, "cases")
    assert cases
    for case in cases:
        rows, totals = check_selection(api, ledger, case=case["id"])
        assert totals["limits"] == []
        alerts = every(api, "alerts", case=case["id"], evidence=False)
        (lead, *_) = (alert for alert in alerts if alert["summary"] == case["summary"])
        if stated := lead["figures"].get("principal", lead["figures"].get("amount")):
            once = math.fsum(float(row.get("principal", row["weight"])) for row in rows)
            assert once == pytest.approx(stated, rel=1e-6), case["summary"]
            assert amount(once, totals["unit"]) in case["summary"]
        if counted := re.search(r"in ([\d,]+) transfers", case["summary"]):
            about = re.search(r"about ([\d,]+) of these", " ".join(totals["remarks"]))
            assert counted[1] == (about[1] if about else f"{len(rows):,}")
        # Nothing is missing: a case has all that its watched sources paid.
        paying = {row["source"] for row in rows} & {*case["watched"]}
        for source in paying if lead["name"] == "exposure" else ():
            own = (it for it in ledger.payments if it.source == source != it.target)
            in_case = (row for row in rows if row["source"] == source != row["target"])
            assert sum(float(row["weight"]) for row in in_case) == pytest.approx(
                sum(it.amount for it in own)
            )
        check_report(api, case, rows, totals)


def check_report(api, case, rows, totals):
    report = body_of(api.get(f"cases/{case['id']}/report").raise_for_status().text)
    (card,) = (it for it in report.iter("section") if it.findtext("h2") == "Transfers")
    sums = " and ".join(amount(it["amount"], it["unit"]) for it in totals["assets"])
    assert re.match(f"{len(rows):,} transfers?, {re.escape(sums)} in all", card.findtext("p"))
    cells = ["".join(line[3].itertext()).split(" ", 1) for line in card.find(".//tbody")]
    assert len(cells) == min(len(rows), 5000)
    for (digits, unit), row in zip(cells, rows, strict=False):
        assert math.isclose(float(digits.replace(",", "")), float(row["weight"]), rel_tol=1e-14)
        assert unit == row["unit"]
    with zipfile.ZipFile(io.BytesIO(api.get(f"cases/{case['id']}/bundle").content)) as bundle:
        (name,) = (it for it in bundle.namelist() if it.endswith("transfers.csv"))
        assert list(csv.DictReader(io.StringIO(bundle.read(name).decode()))) == rows


def test_every_case_of_the_demo(tmp_path):
    pace = {"per_second": 20.0, "hop_seconds": 2.0, "group_seconds": 30.0}
    source = SyntheticSource(transactions=3000, layering_every=10, customers=1000, **pace)
    engine = Engine(load_config(), source.tags, own=source.own)
    history, batches = History(tmp_path / "history.sqlite"), list(source)
    for batch in batches:
        history.record(engine.ingest(batch))
    history.record(engine.finish())
    payments = [it for batch in batches for it in inputs.in_batch(batch)]
    with (
        closing(history),
        client_of(RequestContext.of_replay(engine, history, "", Inputs())) as api,
    ):
        check_every_case(api, Ledger(payments))


def test_every_case_of_wannacry(wannacry):
    check_every_case(*wannacry)


@pytest.mark.parametrize("name", ["XScam", pytest.param("HB", marks=pytest.mark.slow)])
def test_every_case_of_a_laundering(tmp_path, name):
    with replayed(tmp_path, inputs.laundering(name)) as (api, ledger):
        check_every_case(api, ledger)
        cluster = read(api, "clusters", limit=1)["items"][0]
        rows, _ = check_selection(api, ledger, cluster=cluster["id"])
        members = {row["node"] for row in csv_of(api, "clusters.csv", id=cluster["id"])}
    inside = [it for it in ledger.payments if {it.source, it.target} <= members]
    assert (len(members), len(rows)) == (cluster["size"], len(set(inside)))


@pytest.mark.slow
@pytest.mark.parametrize("input", [inputs.ronin, inputs.amlworld])
def test_every_case_of_a_large_input(tmp_path, input):
    with replayed(tmp_path, input(tmp_path)) as opened:
        check_every_case(*opened)


def test_received_less_sent_and_fees_is_the_balance(wannacry):
    api, ledger = wannacry
    activity = read(api, "nodes", name=RANSOM)["activity"]
    spent = sum(it.amount for it in ledger.payments if it.source == RANSOM)
    assert activity["sent"]["amount"] + activity["fees"] == pytest.approx(spent, abs=1e-10)
    assert (round(spent, 8), activity["balance"]) == (14.41067602, 0.09)


@pytest.mark.parametrize(("node", "direction"), [(CASH_OUT, "backward"), (RANSOM, "forward")])
def test_a_trace_lists_real_transfers_and_their_traced_parts_add_up(wannacry, node, direction):
    api, ledger = wannacry
    rows, _ = check_selection(api, ledger, node=node, direction=direction)
    trace = read(api, "trace", node=node, direction=direction, limit=7)
    stops = trace["stops"]
    while trace["more"]:
        trace = read(api, "trace", node=node, direction=direction, limit=7, offset=len(stops))
        stops += trace["stops"]
    assert sum(stop["share"] for stop in stops) == pytest.approx(1)
    ends = csv_of(api, "trace.csv", node=node, direction=direction)
    assert [row["node"] for row in ends] == [stop["node"] for stop in stops]
    near, far = ("source", "target") if direction == "forward" else ("target", "source")
    resting = Counter()
    for row in rows:
        resting[row[far]] += float(row["traced"])
        resting[row[near]] -= float(row["traced"])
    for stop in stops:
        assert stop["amount"] == pytest.approx(resting[stop["node"]], abs=1e-9)
    listed = {(row["id"], float(row["weight"])) for row in rows}
    assert {(it["id"], it["weight"]) for stop in stops for it in stop["path"]} <= listed


def test_paths_over_a_sweep_of_many_coins_show_its_one_transfer(wannacry):
    api, ledger = wannacry
    payer = "1EnxErtRRpfshfZHCGj2dhVfKqNUvqB6uV"
    rows, _ = check_selection(api, ledger, node=payer, to=CASH_OUT)
    (sweep,) = (row for row in rows if row["target"] == CASH_OUT)
    assert float(sweep["weight"]) == 7.32042682
    reach = read(api, "paths", node=payer, to=CASH_OUT)
    assert float(sweep["traced"]) == pytest.approx(reach["amount"])
    (source,) = read(api, "screen", node=CASH_OUT)["sources"]
    assert [(it["transfers"][0]["weight"], *it["traced"]) for it in source["paths"]] == [
        pytest.approx((7.32042682, 7.32042682))
    ]


def test_after_a_swap_each_amount_is_in_its_own_asset(tmp_path):
    swap, spread = (
        ["mule pool 100 AAA", "pool mule 5 BBB"],
        [f"mule m{n} 0.1 BBB" for n in range(40)],
    )
    batch = Trades(tmp_path).batch(["thief mule 100 AAA"], swap, *([leg] for leg in spread))
    with client_of(open_case(tmp_path, batch)) as api:
        (case,) = read(api, "cases", member="thief@AAA")["items"]
        drawing, mule = read(api, "graph", case=case["id"]), read(api, "nodes", name="mule")
        report = api.get(f"cases/{case['id']}/report").text
    sums = {it["unit"]: it["amount"] for it in drawing["totals"]["assets"]}
    assert sums == pytest.approx({"AAA": 200, "BBB": 9})
    flows = {(it["source"], it["mainstat"], it["detail__unit"]) for it in drawing["edges"]}
    assert flows >= {("thief@AAA", 100, "AAA"), ("pool@BBB", 5, "BBB")}
    assert {"mule AAA", "mule BBB"} <= {node["title"] for node in drawing["nodes"]}
    assert "<title>100 AAA in 1 transfer" in report
    assert "<title>5 BBB in 1 transfer" in report
    assets = [(it["node"], it["received"], it["balance"]) for it in mule["assets"]]
    assert assets == [("mule@AAA", 100, 0), ("mule@BBB", 5, 1)]
    assert all(it["alerts"] for it in mule["assets"])


def test_rankings_export_what_they_show(wannacry):
    api, _ = wannacry
    shown = [(it["rank"], it["node"], it["score"]) for it in every(api, "centrality")]
    rows = csv_of(api, "centrality.csv")
    assert [(int(it["rank"]), it["node"], float(it["score"])) for it in rows] == shown
    clusters = defaultdict(list)
    for row in csv_of(api, "clusters.csv"):
        clusters[int(row["cluster"]), int(row["id"])].append(row["node"])
    listed = [(it["number"], it["id"], it["size"]) for it in every(api, "clusters")]
    assert [(*key, len(names)) for key, names in clusters.items()] == listed
    order = [(-len(names), min(names)) for names in clusters.values()]
    assert order == sorted(order)  # as `streamd clusters` numbers them
