"""Custom rules on small logs, read by the real decoders."""

import json

import pytest

from connectors.errors import InputError
from connectors.tags import Tag
from streamd.compute.serialization import materialize
from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.findings.records import Findings
from streamd.state.position import SourcePosition, settings_of
from streamd.web.metrics import Metrics
from tests.alerts.scenes import DAY, Scene, brief
from tests.support.environment import ROOT
from tests.support.in_process import Inbox, batch_of, configured, open_daemon
from tests.support.inputs import read_paths, tx

START, BTC = 1_700_000_000, 10**8
STRUCTURING = {"min_amount": 9000, "max_amount": 10000, "min_count": 5}
FAKE = "0x" + "5e" * 20


def rule(name="own", **settings):
    return {f"rules.custom.{name}.{key}": value for key, value in settings.items()}


def ordinary(start, count=30):
    return [(f"a{start}-{n}", f"b{start}-{n}", 100 + n, start + 100 * n) for n in range(count)]


def deposits(count, start=START, target="mule"):
    return [(f"p{n}", target, 9500, start + 3600 * n) for n in range(count)]


@pytest.fixture
def replay(tmp_path):
    """Gives the last state of each custom rule's alert. A row may end with an asset."""

    def run(rows, settings, tags=(), config=None):
        lines = (",".join(map(str, (*row, "USD")[:5])) for row in sorted(rows, key=lambda r: r[3]))
        (log := tmp_path / "log.csv").write_text(
            "\n".join(["from,to,amount,time,currency", *lines])
        )
        engine = Engine(load_config(config, {"window": "1d", **settings}), tags)
        found = Findings.concat([engine.ingest(read_paths(log).batch), engine.close_tick()])
        run.cases = {case.id: case for case in found.cases}
        run.alerts = list({it.id: it for it in (*found.alerts, *found.updates)}.values())
        return [alert for alert in run.alerts if alert.name in engine.config.rules.custom]

    return run


def test_the_starter_set_is_off_and_each_of_its_rules_finds_its_case(replay):
    starters = ROOT / "config" / "rules.toml"
    rows = [*ordinary(START), *deposits(5), ("x", "sleeper", 200, START)]
    rows += [(f"victim{n}", "scam", 50, START + 60 * n) for n in range(20)]
    rows += [("y", "pipe", 8000, START), ("pipe", "z", 7900, START + 600)]
    rows += [("gambler", "casino", 20_000, START), ("sleeper", "w", 200_000, START + 61 * DAY)]
    tags = [Tag("casino", category="Gambling")]
    assert replay(rows, {}, tags, starters) == []
    on = {f"rules.custom.{name}.enabled": True for name in load_config(starters).rules.custom}
    assert {it.name: it.summary for it in replay(rows, on, tags, starters)} == {
        "structuring": "Address mule received 47,500 USD in 5 payments within 4 hours.",
        "many_small_payers": "Address scam received 1,000 USD from 20 addresses in 20 payments"
        " within 19 minutes.",
        "in_and_out": "Address pipe received 8,000 USD and paid out 7,900 USD within 10 minutes.",
        "large_to_gambling": "Address gambler paid 20,000 USD to casino.",
        "awakened": "Address sleeper paid 200,000 USD to w, after 61 days without a transfer.",
    }


def test_a_stretch_excludes_its_start_and_its_evidence_outlives_the_window(replay):
    rows = [("p", "mule", 9500, START + n * DAY) for n in range(5)]
    assert replay(rows, rule(**STRUCTURING, within="4d")) == []
    (alert,) = replay(rows, rule(**STRUCTURING, within="97h"))
    assert [(it.source, it.target, it.weight, it.time) for it in alert.evidence] == rows
    assert alert.remarks == (
        "The rule own looks for 5 payments of 9,000 to under 10,000 within 4 days.",
    )


def test_amounts_that_add_up_in_decimals_reach_the_total_after_a_huge_one_has_left(replay):
    rows = [("p", "m", 1e17, START), ("p", "m", 0.7, START + 3000), ("p", "m", 0.1, START + 4000)]
    settings = rule(min_amount=0.01, within="1h", min_total=0.8, cooldown="1m")
    assert [alert.time - START for alert in replay(rows, settings)] == [0, 3000, 4000]


def test_two_assets_are_never_added_and_a_strangers_token_counts_only_if_named(replay):
    rows = ordinary(START - DAY)
    rows += [(*row, asset) for row, asset in zip(deposits(6), ["USD", "EUR"] * 3, strict=True)]
    rows += [(*row, FAKE) for row in deposits(5, target="victim")]
    assert replay(rows, rule(**STRUCTURING)) == []
    assert brief(replay(rows, rule(min_total=28_000, assets=["eur"]))) == [
        ("own", "warning", "mule@EUR")
    ]
    assert [it.node for it in replay(rows, rule(**STRUCTURING, assets=[FAKE]))] == [
        f"victim@{FAKE}"
    ]


def test_a_flood_of_dust_neither_pages_nor_wakes_nor_pushes_out(replay):
    rows = [*ordinary(START), ("x", "sleeper", 500, START), *deposits(5, START + 9 * DAY)]
    for n in range(600):
        time = START + 9 * DAY + 3600 + 15 * n
        rows += [(f"d{n}", "sleeper", 1e-6, time), ("sleeper", f"z{n}", 0, time)]
    rows += [("sleeper", "y", 900, START + 9 * DAY, FAKE), ("sleeper", "y", 500, START + 10 * DAY)]
    settings = rule("payers", min_counterparties=5, max_transfers=40) | {"window": "30d"}
    settings |= rule("awake", dormant="9d", by="source", max_addresses=100)
    assert [(it.name, it.node) for it in replay(rows, settings)] == [
        ("payers", "mule"),
        ("awake", "sleeper"),
    ]


def test_over_its_bound_a_rule_drops_the_smallest_and_says_so(replay):
    noise = [(f"s{n}", f"t{n}", 20, START + 3600 + 60 * n) for n in range(150)]
    notice, alert = replay(
        [*deposits(5), *noise], rule(min_amount=10, min_count=5, max_transfers=20)
    )
    assert (alert.node, alert.money) == ("mule", 47_500)
    assert (notice.severity, notice.node) == ("info", None)
    assert notice.summary.startswith("The rule own may miss what it looks for: it has dropped")
    assert 155 - 2 * 20 - 2 <= notice.figures["lost_transfers"] <= 155 - 20


def test_an_address_never_seen_is_dormant_only_if_asked_and_the_input_is_that_long(replay):
    rows = [
        ("a", "b", 50, START),
        ("early", "c", 50, START + DAY),
        ("new", "c", 50, START + 3 * DAY),
    ]
    assert replay(rows, rule(dormant="2d", by="source")) == []
    (alert,) = replay(rows, rule(dormant="2d", by="source", unseen_is_dormant=True))
    assert (
        alert.summary == "Address new paid 50 USD to c, after at least 2 days without a transfer."
    )


def test_a_service_can_be_skipped(replay):
    tags = [Tag("mule", category="exchange")]
    assert len(replay(deposits(5), rule(**STRUCTURING), tags)) == 1
    assert replay(deposits(5), rule(**STRUCTURING, skip_services=True), tags) == []


def test_alerts_about_one_address_share_a_case_with_the_watched_money_in_it(replay):
    rows = [("thief", "mule", 9500, START + 3600 * n) for n in range(5)]
    settings = rule("one", **STRUCTURING) | rule("two", min_total=40_000)
    alerts = replay([*rows, *deposits(5, target="other")], settings, [Tag("thief")])
    [theft] = {alert.case for alert in replay.alerts if alert.name == "exposure"}
    assert {it.case for it in alerts if it.node == "mule"} == {theft}
    [other] = {it.case for it in alerts if it.node == "other"}
    assert (replay.cases[other].members, replay.cases[other].communities) == (("other",), ())


def coins(name, count, each):
    return [
        (f"{name}{n}", each, "00", (f"{name}{n}".encode().hex().zfill(64), 0)) for n in range(count)
    ]


def test_an_output_is_one_payment_from_one_payer_and_change_is_none():
    settings = rule("band", min_amount=0.9, max_amount=1.0) | rule("payers", min_counterparties=2)
    scene = Scene(settings)
    outputs = [("shop", 95 * BTC // 100), ("in0", 94 * BTC // 100)]
    alerts = scene.mine(tx("a" * 64, coins("in", 4, BTC // 2), outputs))
    assert [(it.name, it.node, it.figures["payments"]) for it in alerts] == [("band", "shop", 1)]
    assert (alerts[0].money, len(alerts[0].evidence)) == (pytest.approx(0.95), 4)


def test_through_a_relay_each_payer_has_its_share_of_each_output():
    settings = rule("bet", by="source", target_categories=["gambling"], min_amount=0.5)
    scene = Scene(settings | rule("paid", min_amount=5), [Tag("casino", category="gambling")])
    inputs = [*coins("whale", 1, 10 * BTC), *coins("small", 10, BTC)]
    outputs = [("casino", 6 * BTC), *((f"out{n}", 7 * BTC // 5 + n - 10) for n in range(10))]
    alerts = scene.mine(tx("b" * 64, inputs, outputs))
    assert {(it.name, it.node): it.money for it in alerts} == {
        ("bet", "whale0"): pytest.approx(6 * 10 / 20),
        ("paid", "casino"): 6,
    }


def test_a_fork_takes_back_a_wakening_which_fires_under_its_id_when_mined_again():
    scene = Scene(rule(dormant="60d", by="source", min_amount=1), window=DAY)
    scene.mine(tx("a" * 64, coins("x", 1, 5 * BTC), [("old", 5 * BTC)], height=1, time=START))
    wake = tx("b" * 64, [("old", 5 * BTC)], [("y", 5 * BTC)], height=2, time=START + 70 * DAY)
    rival = wake._replace(id="c" * 64, inputs=wake.inputs[:0], block="e" * 64)
    (fired,) = scene.mine(wake)
    scene.restart()
    (ended,) = scene.mine(rival, leaving=[wake])
    assert (ended.id, ended.resolution) == (fired.id, "Taken back: block 2 was replaced.")
    (again,) = scene.mine(wake._replace(height=3, time=wake.time + 600))
    assert (again.id, again.status, again.case) == (fired.id, "firing", fired.case)


def test_a_reload_keeps_what_still_counts_and_a_new_rule_starts_with_the_window():
    first = rule("kept", **STRUCTURING | {"min_count": 9}) | rule("gone", **STRUCTURING)
    engine = Engine(load_config(None, first | {"window": "150m"}))
    engine.ingest(batch_of(deposits(4)))
    assert not engine.close_tick().alerts
    second = rule("kept", **STRUCTURING) | rule("new", min_amount=5000, min_count=3)
    engine.reconfigure(load_config(None, second), ())
    engine = Engine.restore(materialize(engine.freeze()()), engine.config)
    engine.ingest(batch_of(deposits(5)[4:]))
    found = {it.name: it.figures["payments"] for it in engine.close_tick().alerts}
    assert found == {"kept": 5, "new": 3}


def test_a_new_tag_counts_from_the_next_tick():
    engine = Engine(
        load_config(None, rule(target_categories=["mixer"])), [Tag("m", category="shop")]
    )
    engine.ingest(batch_of([("a", "m", 5, START)]))
    assert not engine.close_tick().alerts
    engine.reconfigure(engine.config, [Tag("m", category="mixing_service")])
    engine.ingest(batch_of([("b", "m", 5, START + 60)]))
    assert [alert.money for alert in engine.close_tick().alerts] == [5]


def test_after_a_rewind_nothing_later_counts():
    engine = Engine(load_config(None, rule(**STRUCTURING)))
    engine.ingest(batch_of(deposits(4)))
    engine.close_tick()
    engine.rewind(START + 3600)
    engine.ingest(batch_of(deposits(2, START + 4000)))
    assert not engine.close_tick().alerts
    engine.ingest(batch_of(deposits(1, START + 9000)))
    assert [alert.figures["payments"] for alert in engine.close_tick().alerts] == [5]


@pytest.mark.parametrize("saves_after", [3, 5])
def test_a_killed_daemon_pages_once_and_counts_in_its_metrics(tmp_path, saves_after):
    config = configured(tmp_path, daemon__quiet="0.001s", **rule(**STRUCTURING))
    batches, inbox = [batch_of([row]) for row in deposits(7)], Inbox()
    for steps in (6, 7 - saves_after):
        daemon = open_daemon(config, batches, inbox, metrics=(metrics := Metrics()))
        for step in range(steps):
            daemon.loop.step()
            if step + 1 == saves_after:
                daemon.save()
        daemon.recorder.take(daemon.engine.close_tick())
        daemon.loop.step()
        for sender in daemon.senders.all:
            sender.step(0.0)
        alerts = daemon.history.alerts(name="own")
        daemon.close()
    assert [alert.figures["payments"] for alert in alerts] == [7]
    assert [it["id"] for it in inbox.alerts if it["name"] == "own"] == [alerts[0].id]
    value = metrics.registry.get_sample_value
    assert value("streamd_custom_rule_payments_total", {"rule": "own"}) == 7
    assert value("streamd_alerts_total", {"rule": "own", "severity": "critical"}) == 0


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            "[rules.custom.a]\nmin_cuont = 5",
            "a.min_cuont: unknown .* mean rules.custom.a.min_count",
        ),
        ("[rules.custom.a]\nby = 'payer'", "a.by: .*choose from customer, pair, source, target"),
        ("[rules.custom.a]", "rules.custom.a: it would alert on every transfer"),
        ("[rules.custom.a]\nmin_amount = 9\nmax_amount = 9", "must be above min_amount"),
        ("[rules.custom.a]\nmin_passed_on = 0.9", 'set by = "source"'),
        ("[rules.custom]\nmin_count = 5", r"a table of its own, as in \[rules.custom.NAME\]"),
        ("[rules.custom.exposure]\nmin_count = 5", 'the name "exposure" is taken'),
        ("[rules.custom.'a b']\nmin_count = 5", "cannot name a rule"),
        ("[rules.structuring]\nmin_count = 5", r"of your own is \[rules.custom.structuring\]"),
    ],
)
def test_a_wrong_table_is_one_clear_error(tmp_path, table, message):
    (tmp_path / "c.toml").write_text(table)
    with pytest.raises(InputError, match=message) as error:
        load_config(tmp_path / "c.toml")
    assert "\n" not in str(error.value)


def test_a_checkpoint_keeps_the_rules_and_tells_when_they_differ():
    config = load_config(None, rule(**STRUCTURING, dormant="2d", own="target", assets=["USDT"]))
    position = SourcePosition("replay", b"", json.loads(json.dumps(settings_of(config))))
    assert position.config().rules == config.rules
    assert position.differences(load_config(None, rule("other", min_count=2))) == [
        "the rule other is new",
        "the rule own has gone",
    ]


def test_lone_transfers_count_at_the_edges_of_bands_that_overlap_or_lie_apart(replay):
    bands = {"a": (10, 30), "b": (20, 25), "c": (30, 40), "d": (50, 60)}
    settings = {}
    for name, (least, most) in bands.items():
        settings |= rule(name, min_amount=least, max_amount=most)
    amounts = [9, 10, 22, 27, 30, 40, 45, 50, 60]
    alerts = replay([("p", f"to{n}", n, START + 100 * n) for n in amounts], settings)
    assert {(it.name, it.money) for it in alerts} == {
        (name, n) for name, (least, most) in bands.items() for n in amounts if least <= n < most
    }


def test_evidence_spells_out_the_addresses_that_the_window_holds_packed(replay):
    mule = "bc1p" + "x7" * 29
    rows = [("bc1q" + letter * 38, mule, 9500, START + n) for n, letter in enumerate("qpzry")]
    (alert,) = replay(rows, rule(by="target", within="1d", **STRUCTURING))
    assert sorted((it.source, it.target) for it in alert.evidence) == sorted(it[:2] for it in rows)
