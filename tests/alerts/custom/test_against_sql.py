"""Each kind of custom rule against SQL over the same ledger, with late records, forks and restarts.

The window is shorter than most of the rules' spans. The queries know nothing of streamd.
"""

import sqlite3
from collections import Counter, defaultdict
from dataclasses import replace
from random import Random
from typing import NamedTuple

import numpy as np
import pytest

from connectors.events import EventBatch
from connectors.own import OwnAddresses
from connectors.tags import Tag
from streamd.compute.serialization import materialize
from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.findings.records import Findings

HOUR, START, STEPS = 3600, 1_700_000_040, 220
COOLDOWN = 3 * HOUR
NAMES = [f"n{number}" for number in range(40)]
CATEGORIES = {"n1": "gambling", "n9": "gambling", "n4": "mixing_service"}
CUSTOMERS = {"n2": "ann", "n7": "ann", "n3": "bob", "n12": "bob", "n20": "cy"}
STRANGERS_TOKEN = "0x" + "5e" * 20


class Kind(NamedTuple):
    settings: dict
    where: str = "1"  # of a transfer `t`
    having: str = "1"  # of a stretch's transfers `s`
    owner: str = "t.target"
    party: str = "t.source"


PAYER = {"owner": "t.source", "party": "t.target"}
COUNT, TOTAL = "count(DISTINCT iif(s.pays, s.tx, NULL))", "total(s.pays * s.amount)"
RECEIVED = "total((1 - s.pays) * s.amount)"
SEEN_BEFORE = """SELECT 1 FROM ledger o WHERE t.source IN (o.source, o.target)
    AND o.arrival < t.arrival AND o.removed > t.step"""
KINDS = {
    "structuring": Kind(
        {"min_amount": 9000, "max_amount": 10000, "within": "10h", "min_count": 3},
        having=f"{COUNT} >= 3",
    ),
    "many_payers": Kind(
        {"max_amount": 9500, "within": "8h", "min_counterparties": 5},
        having="count(DISTINCT s.party) >= 5",
    ),
    "spender": Kind(
        {"by": "source", "within": "7h", "min_total": 45_000, "assets": ["EUR"]},
        "t.asset = 'EUR'",
        f"{TOTAL} >= 45000",
        **PAYER,
    ),
    "pair": Kind(
        {"by": "pair", "within": "all", "min_count": 4, "min_total": 30_000},
        having=f"{COUNT} >= 4 AND {TOTAL} >= 30000",
        owner="t.source || ' ' || t.target",
    ),
    "awakened": Kind(
        {"by": "source", "dormant": "8h", "min_amount": 5000, "within": "1h"},
        f"EXISTS ({SEEN_BEFORE}) AND NOT EXISTS ({SEEN_BEFORE} AND o.time > t.time - {8 * HOUR})",
        **PAYER,
    ),
    "silent": Kind(
        {"by": "source", "dormant": "7h", "unseen_is_dormant": True, "within": "1h"},
        f"t.time >= {START + 7 * HOUR}"
        f" AND NOT EXISTS ({SEEN_BEFORE} AND o.time > t.time - {7 * HOUR})",
        **PAYER,
    ),
    "casino": Kind(
        {"by": "source", "target_categories": ["gambling"], "min_amount": 9500, "within": "2h"},
        "t.target IN ('n1', 'n9')",
        **PAYER,
    ),
    "mixed": Kind(
        {"source_categories": ["mixer"], "own": True, "within": "2h"},
        "t.source = 'n4' AND t.target IN (SELECT address FROM own)",
    ),
    "customer": Kind(
        {"by": "customer", "within": "9h", "min_count": 5},
        "t.payee IS NOT NULL AND t.payer IS NOT t.payee",
        f"{COUNT} >= 5",
        owner="t.payee",
    ),
    "withdrawals": Kind(
        {"by": "customer", "own": "source", "within": "5h", "min_total": 30_000},
        "t.payer IS NOT NULL AND t.payer IS NOT t.payee",
        f"{TOTAL} >= 30000",
        owner="t.payer",
    ),
    "through": Kind(
        {"by": "source", "min_amount": 5000, "within": "2h", "min_passed_on": 0.9},
        having=f"min({TOTAL}, {RECEIVED}) * 10 >= 9 * max({TOTAL}, {RECEIVED})"
        " AND max(s.pays AND s.time = e.time)",
        **PAYER,
    ),
}


class Row(NamedTuple):
    id: str
    tx: str
    source: str
    target: str
    asset: str
    amount: int
    time: int


class Block(NamedTuple):
    height: int
    time: int
    rows: list[Row]


def random_blocks(random):
    """A block with a height that has come before replaces that one, and has most of its rows."""
    blocks, time = [], START
    for step in range(STEPS):
        # A transfer of nothing opens each block, so that each is one tick.
        rows = [Row(f"zero{step}", "", *random.sample(NAMES, 2), "", 0, time)]
        height = blocks[-1].height + 1 if blocks else 0
        if blocks and random.random() < 0.2:
            height -= 1
            again = {row.tx for row in blocks[-1].rows if random.random() < 0.6}
            rows += [r._replace(time=time) for r in blocks[-1].rows if r.tx and r.tx in again]
        for _ in range(random.randrange(1, 7)):
            tx, asset = f"{random.getrandbits(256):064x}", random.choice(["", "", "EUR"])
            source, target = (NAMES[int(len(NAMES) * random.random() ** 2.5)] for _ in range(2))
            late = random.randrange(2 * HOUR) if step > 20 and random.random() < 0.25 else 0
            for part in range(random.choice([1, 1, 1, 2]) * (source != target)):
                amount = random.choice([9000, 10000, *random.choices(range(4000, 14000), k=6)])
                rows.append(Row(f"{tx}:{part}", tx, source, target, asset, amount, time - late))
        rows.append(Row(f"fake{step}", "", *random.sample(NAMES, 2), STRANGERS_TOKEN, 9500, time))
        blocks.append(Block(height, time, rows))
        time += 60 * random.randrange(2, 25)
    return blocks


def batch_of(step, block):
    def named(address, asset):
        return f"{address}@{asset}" if asset else address

    ids, _, sources, targets, assets, amounts, times = zip(*block.rows, strict=True)
    ends = map(named, sources, assets), map(named, targets, assets)
    batch = EventBatch.of_edges(*ends, amounts, times, ids)
    place = {"height": np.full(len(ids), block.height), "block": np.full(len(ids), 9 + step, "u8")}
    return replace(batch, **place, unit="USD", assets={"EUR": "EUR"})


def ledger_of(blocks):
    database = sqlite3.connect(":memory:")
    database.executescript("""
        CREATE TABLE own (address, customer);
        CREATE TABLE ledger (id, tx, source, target, asset, amount, time,
                             step, removed, arrival, payer, payee);""")
    database.executemany("INSERT INTO own VALUES (?, ?)", CUSTOMERS.items())
    arrivals = {}
    for step, block in enumerate(blocks):
        is_replaced = step + 1 < len(blocks) and blocks[step + 1].height == block.height
        for row in filter(lambda row: row.tx, block.rows):
            arrival = arrivals.setdefault((step, row.tx), len(arrivals))
            customers = CUSTOMERS.get(row.source), CUSTOMERS.get(row.target)
            values = (*row, step, step + 1 if is_replaced else STEPS, arrival, *customers)
            database.execute(f"INSERT INTO ledger VALUES ({', '.join('?' * len(values))})", values)
    return database


def expected_alerts(database, blocks, name, kind):
    """When each alert fires, whether it is taken back, and the ids of its evidence."""
    settings = load_config(None, settings_of({name: kind})).rules.custom[name]
    within, least, most = (
        min(float(settings.within), 1e18),
        settings.min_amount,
        settings.max_amount,
    )
    receipts = "UNION ALL SELECT *, target, '', 0 FROM ledger" * bool(settings.min_passed_on)
    database.executescript(f"""
        DROP TABLE IF EXISTS counted;
        CREATE TABLE counted AS SELECT *, owner || '@' || asset AS subject FROM (
            SELECT *, sum(amount) OVER (PARTITION BY arrival, owner) AS payment FROM (
                SELECT *, {kind.owner} AS owner, {kind.party} AS party, 1 AS pays
                FROM ledger t WHERE {kind.where} {receipts}))
        WHERE payment >= {least} AND payment < {most or 1e18};
        CREATE INDEX by_subject ON counted (subject, time);""")

    def stretches(subject, step, arrival, since, until):
        """The end and the ids of those that meet the rule, in the ledger as it then stood."""
        stood = (
            "{0}.subject = :subject AND {0}.arrival <= :arrival"
            " AND {0}.step <= :step AND {0}.removed > :step"
        ).format
        query = f"""
            SELECT e.time, group_concat(s.id || ' ' || s.step)
            FROM (SELECT DISTINCT time FROM counted c WHERE {stood("c")}
                  AND time >= :since AND time < :until) e
            JOIN counted s ON {stood("s")} AND s.time > e.time - {within} AND s.time <= e.time
            GROUP BY e.time HAVING {kind.having}"""
        given = {"subject": subject, "step": step, "arrival": arrival}
        return database.execute(query, given | {"since": since, "until": until}).fetchall()

    alerts, open_alerts = [], {}
    for step, block in enumerate(blocks):
        open_alerts = {key: it for key, it in open_alerts.items() if it["deadline"] > block.time}
        gone = dict(database.execute(REMOVED, [step]))
        shaken = [key for key, alert in open_alerts.items() if alert["evidence"] & gone.keys()]
        for subject, arrival, time in database.execute(ARRIVED, [step]).fetchall():
            for end, ids in stretches(subject, step, arrival, time, time + within):
                if subject not in open_alerts:
                    alerts.append({"subject": subject, "time": block.time, "first_end": end})
                    open_alerts[subject] = alerts[-1] | {"evidence": set(), "taken_back": False}
                    alerts[-1] = open_alerts[subject]
                alert = open_alerts[subject]
                alert["evidence"] |= set(ids.split(","))
                alert["deadline"] = block.time + COOLDOWN
                alert["first_end"] = min(alert["first_end"], end)
        for subject in shaken:
            alert = open_alerts[subject]
            earliest = min(gone[id] for id in alert["evidence"] & gone.keys())
            alert["evidence"] -= gone.keys()
            if earliest > alert["first_end"]:
                continue  # the fork has not touched the stretch for which it fired
            if standing := stretches(subject, step, 1e18, alert["first_end"], 1e18):
                alert["first_end"] = min(standing)[0]
            else:
                open_alerts.pop(subject)["taken_back"] = True
    return sorted(
        (it["subject"], it["time"], None)
        if it["taken_back"]
        else (it["subject"], it["time"], sorted(id.split()[0] for id in it["evidence"]))
        for it in alerts
    )


REMOVED = "SELECT id || ' ' || step, time FROM counted WHERE removed = ?"
ARRIVED = "SELECT DISTINCT subject, arrival, time FROM counted WHERE step = ? ORDER BY arrival"


def settings_of(kinds):
    return {
        f"rules.custom.{name}.{key}": value
        for name, kind in kinds.items()
        for key, value in (kind.settings | {"cooldown": COOLDOWN}).items()
    }


def run(blocks, random, restarts, **more):
    """All the findings, from batches of any size."""
    quiet = {"walker.tours_per_node": 0, "walker.sweep_share": 0, "recompute.periodic": False}
    config = load_config(None, {"window": "6h"} | quiet | settings_of(KINDS) | more)
    tags = [Tag(name, category=category, watch=False) for name, category in CATEGORIES.items()]
    engine, findings = Engine(config, tags, own=(own := OwnAddresses.of(CUSTOMERS))), []
    log, done = EventBatch.concat([batch_of(*each) for each in enumerate(blocks)]), 0
    while done < len(log):
        size = random.choice([1, 7, 90])
        findings.append(engine.ingest(log.slice(done, done + size)))
        done += size
        if random.random() < restarts:
            engine = Engine.restore(materialize(engine.freeze()()), config, tags, own=own)
    return [*findings, engine.close_tick()]


def found_alerts(findings):
    """By rule, as `expected_alerts` gives them. One that fires again is listed again."""
    lives, latest, evidence = defaultdict(list), {}, defaultdict(Counter)
    for alert in (it for each in findings for it in (*each.alerts, *each.updates)):
        if alert.name not in KINDS:
            continue
        if alert.id not in latest or (latest[alert.id][2] is None and not alert.taken_back):
            address, _, asset = alert.node.partition("@")
            owner = alert.customer or " ".join(it.split("@")[0] for it in alert.members) or address
            latest[alert.id] = [f"{owner}@{asset}", alert.latest_time, evidence[alert.id], alert]
            lives[alert.name].append(latest[alert.id])
        latest[alert.id][2:] = None if alert.taken_back else evidence[alert.id], alert
    for change in (it for each in findings for it in each.evidence):
        evidence[change.finding] -= Counter(change.withdrawn)
        evidence[change.finding] |= Counter(change.transfers)
    for _, _, whole, alert in (life for each in lives.values() for life in each):
        if whole is not None:
            moved = alert.money + alert.figures.get("received", 0)
            assert moved == sum(it.weight for it in whole.elements())
            assert alert.figures["transfers"] == whole.total()
    return {
        name: sorted(
            (subject, time, whole and sorted(it.id for it in whole.elements()))
            for subject, time, whole, _ in own
        )
        for name, own in lives.items()
    }


@pytest.mark.parametrize(
    "seed", [0, 5, 22, *(pytest.param(n, marks=pytest.mark.slow) for n in range(6, 22))]
)
def test_each_kind_of_rule_fires_where_sql_says(seed):
    blocks = random_blocks(random := Random(seed))
    found, database = found_alerts(run(blocks, random, restarts=0.3)), ledger_of(blocks)
    expected = {name: expected_alerts(database, blocks, name, kind) for name, kind in KINDS.items()}
    for name in KINDS:
        assert found.get(name, []) == expected[name], name
    assert all(expected.values())
    assert any(evidence is None for alerts in expected.values() for *_, evidence in alerts)


def test_batches_and_restarts_change_nothing_even_where_the_bounds_bite():
    blocks = random_blocks(Random(0))
    bounds = {f"rules.custom.{name}.max_transfers": 12 for name in KINDS}
    bounds |= {f"rules.custom.{name}.max_addresses": 25 for name in KINDS}
    plain, broken = (
        Findings.concat(run(blocks, Random(seed), restarts, **bounds))
        for seed, restarts in ((1, 0), (2, 0.6))
    )
    assert (plain.alerts, plain.evidence) == (broken.alerts, broken.evidence)
    notices = {figure for it in plain.alerts if it.node is None for figure in it.figures}
    assert notices >= {"lost_transfers", "lost_addresses", "lost_late"}
