"""The verdict of a screening. The route, the command and the library must give the same one."""

import json
import random
from collections import Counter, defaultdict

import msgspec
import pytest
from pytest import approx
from typer.testing import CliRunner

import streamd
from connectors.tags import Tag
from streamd.cli.main import build_app
from tests.archive.test_window_edge import DAY, api_of, replayed
from tests.support.environment import data_file
from tests.support.in_process import START
from tests.support.trades import Trades
from tests.web.casework import read

TAGS = "address,category\nthief,sanctions\nunseen,sanctions\nmixer,mixer\nbourse,exchange\n"
QUIET = {"recompute__periodic": False, "recompute__centralities": [], "recompute__clusterings": []}
# Each is a payer, a payee, an amount, a currency and a day. Its id is t and its place here.
ROWS = [
    ("thief", "ann", 100, "EUR", 0),
    ("ann", "carl", 100, "EUR", 45),
    ("bourse", "carl", 500, "USD", 46),
    ("thief", "dan", 30, "USD", 50),
    ("bourse", "dan", 1000, "USD", 51),
    ("bourse", "eve", 200, "USD", 52),
    ("eve", "thief", 20, "USD", 53),
    ("mixer", "fay", 60, "USD", 54),
    ("bourse", "gus", 300, "USD", 55),
    ("stranger", "gus", 100, "USD", 55),
    ("thief", "gus", 0.01, "USD", 56),
    ("thief", "hal", 80, "USD", 57),
    ("hal", "ivy", 80, "USD", 58),
    ("ivy", "hal", 80, "USD", 59),
    *((f"user{n}", "hub", 100, "USD", 60 + n / 20) for n in range(150)),
    ("hub", "joe", 70, "USD", 70),
]


def write_log(path, rows):
    lines = (
        f"{a},{b},{n},{c},{START + DAY * day},t{at}\n" for at, (a, b, n, c, day) in enumerate(rows)
    )
    path.write_text("from,to,amount,currency,time,id\n" + "".join(lines))
    return path


def run(*arguments):
    return CliRunner().invoke(build_app(), [*map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("screening")
    (folder / "tags.csv").write_text(TAGS)
    log = write_log(folder / "log.csv", ROWS)
    replayed(log, folder / "out", streamd.load_tags([folder / "tags.csv"]), window="5d", **QUIET)
    return folder


@pytest.fixture(scope="module")
def screen(folder):
    """Asks at every door, of the log and of a replay whose window has moved on."""
    log, tags = folder / "log.csv", folder / "tags.csv"

    def ask(node="", **more):
        options = [f"--{key}={it}" for key, it in {"address": node, **more}.items() if it]
        answers = [
            read(api, "screen", node=node, **more),
            json.loads(run("screen", log, "--tags", tags, *options).stdout),
            json.loads(run("screen", folder / "out", *options).stdout),
            msgspec.to_builtins(streamd.screen(log, node, tags=streamd.load_tags([tags]), **more)),
        ]
        for answer in answers[1:]:
            assert answer["verdict"] == answers[0]["verdict"]
            assert answer["categories"] == approx(answers[0]["categories"])
        return answers[0]

    with api_of(folder / "out") as api:
        yield ask


def test_money_in_another_currency_that_rested_past_the_window_is_exposed(screen):
    found = screen("carl@USD")
    (euros,) = found["other_assets"]
    assert (found["verdict"], euros["node"], euros["share"]) == ("exposed", "carl@EUR", 1)
    assert euros["categories"] == {"sanctions": 1, "unknown": 0}
    assert found["summary"] == (
        "100 EUR, 100% of the 100 EUR that carl received, came from thief (tags), "
        "listed as sanctions."
    )


def test_dates_choose_the_receipts_and_not_the_hops_before_them(screen):
    assert screen("carl", since=START + 40 * DAY)["verdict"] == "exposed"
    assert screen("carl", since=START + 46 * DAY)["verdict"] == "clear"
    came_back = screen("hal", since=START + 59 * DAY)
    assert (came_back["share"], came_back["sources"][0]["hops"]) == (1, 3)


def test_a_payment_is_screened_alone(screen):
    assert screen("dan")["share"] == approx(30 / 1030)
    dirty, clean = screen(transaction="t3"), screen(transaction="t4")
    assert (dirty["verdict"], dirty["share"], dirty["transaction"]) == ("exposed", 1, "t3")
    assert (clean["verdict"], clean["categories"]) == ("clear", {"exchange": 1, "unknown": 0})
    assert screen(transaction="t6")["listed"] == "sanctions"


def test_paying_a_risky_address_and_being_paid_by_a_mixer_are_exposed(screen):
    found = screen("eve")
    assert (found["verdict"], found["share"], found["outgoing"][0]["share"]) == ("exposed", 0, 1)
    assert screen("fay")["categories"] == {"mixer": 1, "unknown": 0}


def test_a_listed_address_is_a_hit_unseen_and_an_unlisted_one_is_no_all_clear(screen):
    assert (screen("unseen")["verdict"], screen("unseen")["listed"]) == ("exposed", "sanctions")
    assert screen("typo")["verdict"] == "incomplete"


def test_dust_is_shown_and_exposes_nobody(screen):
    found = screen("gus")
    assert (found["verdict"], found["amount"]) == ("clear", approx(0.01))
    assert found["categories"] == approx(
        {"exchange": 0.75, "unknown": 0.25, "sanctions": 0}, abs=1e-4
    )
    assert found["summary"].endswith("that is only dust.")


def test_a_guessed_service_leaves_its_share_unknown_and_says_why(screen):
    found = screen("joe")
    assert (found["verdict"], found["categories"]) == ("incomplete", {"unknown": 1})
    assert found["reasons"][0].startswith(
        "100% of the 70 USD received ends at a likely service, such as hub: it has dealt with 151"
    )


def test_nothing_is_clear_without_a_list_or_without_the_past(folder, tmp_path):
    found = streamd.screen(folder / "log.csv", "carl")
    assert (found.verdict, found.summary) == ("incomplete", "No list of risky addresses is loaded.")
    settings = {"archive__enabled": False, "watch__addresses": ["thief"], "window": "10d", **QUIET}
    with api_of(
        replayed(write_log(tmp_path / "log.csv", ROWS[:3]), tmp_path / "out", **settings)
    ) as api:
        found = read(api, "screen", node="carl")
        assert (found["verdict"], found["share"]) == ("exposed", 1)
        found = read(api, "screen", transaction="t2")
        assert (found["verdict"], found["reasons"]) == (
            "incomplete",
            ["No archive holds what is older."],
        )


def test_a_file_of_addresses_is_screened_in_one_go(folder):
    (names := folder / "names.txt").write_text("carl\ngus\njoe\n")
    result = run("screen", folder / "out", "--addresses", names)
    verdicts = [json.loads(line)["verdict"] for line in result.stdout.splitlines()]
    assert verdicts == ["exposed", "clear", "incomplete"]
    assert result.stderr.endswith("1 exposed, 1 incomplete, 1 clear\n")


def test_what_cannot_be_screened_is_refused(folder):
    with api_of(folder / "out") as api:
        queries = {"transaction": "t999"}, {}, {"transaction": "t3", "node": "ann"}
        assert [api.get("screen", params=it).status_code for it in queries] == [404, 422, 422]


def test_a_link_across_a_bridge_is_kept_and_reaches_every_door(tmp_path):
    rows = [("thief", "gate", 9, "EUR", 0), ("mint", "far", 10, "USD", 1), ("x", "y", 5, "USD", 30)]
    log, link = write_log(tmp_path / "log.csv", rows), {"deposit": "t0", "payout": "t1"}
    out = replayed(log, tmp_path / "out", window="5d", watch__addresses=["thief"], **QUIET)
    with api_of(out) as api:
        assert read(api, "screen", node="far")["verdict"] == "clear"
        assert api.put("bridges", json={"deposit": "t2", "payout": "t0"}).status_code == 422
        assert api.put("bridges", json=link).status_code == 200
        assert api.put("bridges", json=link | {"payout": "t2"}).status_code == 409
        assert read(api, "screen", node="far")["verdict"] == "exposed"
    for source in ([out], [log, "--link", "t0=t1"]):
        assert run("trace", *source, "--from", "thief", "--in-time").stdout.endswith(
            "far@USD,1.0\n"
        )
    with api_of(out) as api:
        assert len(api.delete("bridges", params={"deposit": "t0"}).json()) == 1
        assert read(api, "trace", node="thief@EUR")["stops"][0]["node"] == "gate@EUR"


def test_a_token_thrown_into_the_payment_launders_nothing(tmp_path):
    """It looks like a swap of junk for coins, but the payer had the coins, and they were stolen."""
    ledger = ["thief mule 9 ETH"], ["mule shop 9 ETH", "friend mule 1 JUNK"]
    found = streamd.screen(Trades(tmp_path).write(*ledger), "shop", tags=[Tag("thief")])
    assert (found.verdict, found.share) == ("exposed", 1)


def test_what_a_mule_pays_from_funds_that_the_input_lacks_is_not_clear(tmp_path):
    ledger = ["thief mule 9 ETH"], ["mule fence 9 ETH"], ["mule shop 5 ETH"], ["ann bob 5 ETH"]
    graph = streamd.read_graph(Trades(tmp_path).write(*ledger), tags=[Tag("thief")])
    assert [streamd.screen(graph, it).verdict for it in ("shop", "bob")] == ["incomplete", "clear"]


def test_a_busy_go_between_is_no_service_whichever_way_the_money_is_followed(tmp_path):
    rows = [("thief", "busy", 15_000, "USD", 0)]
    rows += [("busy", f"out{n}", 100, "USD", 1 + n / 20) for n in range(150)]
    graph = streamd.read_graph(write_log(tmp_path / "log.csv", rows), tags=[Tag("thief")])
    assert streamd.screen(graph, "out7").share == approx(1)
    assert streamd.trace(graph, "thief", in_time=True)["out7"] == approx(1 / 150)


def test_lifi_is_exposed_from_any_date_and_a_tag_on_the_way_gives_one_answer():
    path = data_file("laundering/LIFI.csv")
    sources = [*map(Tag, path.with_suffix(".sources.txt").read_text().split())]
    graph = streamd.read_graph(path, tags=sources)
    router, between, end = (
        graph.search(it, 1)[0] for it in ("0xd90e2f92", "0x8e85eace", "0xe9f7cd0c")
    )
    assert streamd.screen(graph, router, since="2024-08-14").share > 0.9
    found = streamd.screen(path, end, tags=[*sources, Tag(between, category="exchange")])
    assert (found.verdict == "exposed") == bool(found.sources) == ("None of" not in found.summary)


def random_stream(draw):
    """Transactions, a quarter of a day apart: payments, swaps at a pool, and strangers' dust."""
    people, assets = [f"0x{n:02x}" + "ab" * 19 for n in range(40)], ("EUR", "USD")
    thief, stream = people[0], []
    for _ in range(45):
        (payer, payee), (given, got) = draw.sample(people, 2), draw.sample(assets, 2)
        payer, weight = thief if draw.random() < 0.08 else payer, 10 ** draw.uniform(-1, 3)
        if payer == payee:
            continue
        if draw.random() < 0.2 and payer != thief:
            stream.append([(payer, "pool", weight, given), ("pool", payer, weight * 0.9, got)])
        else:
            stream.append([(payer, payee, weight, given)])
        if draw.random() < 0.05:
            stream += [[(f"duster{len(stream)}x{n}", payee, 1e-7, given)] for n in range(30)]
    return people, stream


def stolen_in_each(stream, thief):
    """The oracle: colour the thief's money, and stir each account. Gives each last leg's part."""
    balance, stolen, parts = defaultdict(float), defaultdict(float), []
    for legs in stream:
        (payer, _, weight, given), (_, payee, paid_out, got) = legs[0], legs[-1]
        pot = max(balance[payer, given], weight)
        share = 1.0 if payer == thief else stolen[payer, given] / pot
        balance[payer, given], stolen[payer, given] = pot - weight, share * (pot - weight)
        balance[payee, got] += paid_out
        stolen[payee, got] += share * paid_out
        parts.append((payee, got, share * paid_out))
    return parts


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(n, marks=pytest.mark.slow) for n in range(6, 40))]
)
def test_no_stream_is_clear_while_brute_force_finds_more_than_dust(tmp_path, seed):
    draw = random.Random(seed)
    people, stream = random_stream(draw)

    def spell(name):
        return draw.choice([name, name.upper().replace("0X", "0x")]) if name in people else name

    lines = (
        f"{spell(a)},{spell(b)},{weight!r},{asset},{START + at * DAY / 4},tx{at}\n"
        for at, legs in enumerate(stream)
        for a, b, weight, asset in draw.sample(legs, len(legs))
    )
    (log := tmp_path / "log.csv").write_text(
        "from,to,amount,currency,time,tx_hash\n" + "".join(lines)
    )
    settings = {
        "window": draw.choice(["1d", "10d", "all"]),
        "archive__enabled": seed % 3 > 0,
        **QUIET,
    }
    out = replayed(
        log,
        tmp_path / "out",
        watch__addresses=[spell(people[0])],
        watch__services=["pool"],
        **settings,
    )
    parts, verdicts = stolen_in_each(stream, people[0]), Counter()
    most_dust = max(leg[2] for legs in stream for leg in legs) / 1000
    with api_of(out) as api:
        for name in people[1:]:
            first, received = draw.choice([0, draw.randrange(len(stream))]), Counter()
            for payee, asset, part in parts[first:]:
                received[asset] += part * (payee == name)
            dates = {"since": START + first * DAY / 4} if first else {}
            found = read(api, "screen", node=spell(name) + draw.choice(["", "@EUR"]), **dates)
            is_dirty = max(received.values()) > most_dust
            verdicts[is_dirty, found["verdict"]] += 1
            if not found["coverage"]["incomplete"]:
                sides = [found, *found["other_assets"]]
                assert sum(it["amount"] for it in sides) == approx(received.total(), abs=most_dust)
    assert not verdicts[True, "clear"]
    assert verdicts[False, "clear"] or not settings["archive__enabled"]


@pytest.mark.parametrize(
    ("others", "has_mule", "reason"),
    [
        (5, True, "was paid by go-betweens of risky addresses"),
        (32, True, "by too many addresses to check each"),
        (32, False, ""),
    ],
)
def test_larger_payers_do_not_hide_a_go_between(tmp_path, others, has_mule, reason):
    """All pay with funds that the input lacks. Only the smallest is later paid by the thief."""
    rows = [(f"p{n}", "shop", 100, "USD", 1) for n in range(others)]
    rows += [("bourse", f"p{n}", 100, "USD", 2) for n in range(others)]
    rows += [("mule", "shop", 50, "USD", 3), ("thief", "mule", 50, "USD", 4)] * has_mule
    (tags := tmp_path / "tags.csv").write_text(TAGS)
    log = write_log(tmp_path / "log.csv", rows)
    found = streamd.screen(log, "shop", tags=streamd.load_tags([tags]))
    assert found.verdict == ("incomplete" if has_mule else "clear")
    assert reason in " ".join(found.reasons)
