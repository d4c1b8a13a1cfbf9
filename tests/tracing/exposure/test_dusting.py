"""Neither dust nor a crowd of watched payers makes a go-between a service, or ends a trace."""

import pytest
from pytest import approx

from connectors.tags import Tag
from streamd.tracing.follow import follow_money
from tests.alerts.scenes import DAY, Scene
from tests.support.inputs import tx

EXCHANGE = Tag("shop", "Bourse", "exchange")
BTC, START = 100_000_000, 1_700_000_000


def assert_cashed_out(scene, thief, amount):
    assert scene.case().severity == "critical"
    assert scene.held(["shop"])["shop"] == approx(amount, rel=0.01)
    largest = follow_money(scene.graph, thief).holdings[0]
    assert (largest.node, largest.end) == ("shop", "service")


@pytest.mark.parametrize("dust_comes_first", [False, True])
@pytest.mark.parametrize(
    ("count", "dust", "is_returned"),
    [(110, 1e-4, False), (30, 1e-4, True), (1000, 0.0, True), (20_000, 1e-4, False)],
)
def test_on_accounts(count, dust, is_returned, dust_comes_first):
    scene, dusting = Scene(tags=[Tag("w"), EXCHANGE]), []
    for n in range(count):
        time = DAY + 4 * DAY * n / count
        dusting += [(f"d{n}", "mule", dust, time), *[("mule", f"d{n}", dust, time)] * is_returned]
    theft = [("w", "mule", 500, 6 * DAY if dust_comes_first else 0)]
    for rows in (dusting, theft) if dust_comes_first else (theft, dusting):
        scene.tick(*rows)
    scene.tick(("mule", "shop", 500, 7 * DAY))
    assert_cashed_out(scene, "w", 500)


def payments_to_mule(prefix, count, satoshi, height):
    """One a block, over four days."""
    return [
        tx(
            f"{height + n:064x}",
            [(f"{prefix}{n}", satoshi, "00", (f"f{height + n:063x}", 0))],
            [("mule", satoshi)],
            height=height + n,
            time=START + int(4 * DAY * n / count),
        )
        for n in range(count)
    ]


def sweep(payments, height):
    coins = [("mule", it.outputs[0].satoshi, "00", (it.id, 0)) for it in payments]
    total = sum(coin[1] for coin in coins)
    return tx("e" * 64, coins, [("shop", total)], height=height, time=START + int(5 * DAY))


@pytest.mark.parametrize("count", [110, 1000])
def test_on_bitcoin(count):
    scene, theft = Scene(tags=[Tag("w0"), EXCHANGE]), payments_to_mule("w", 1, 500 * BTC, 100)
    scene.mine(*theft)
    scene.mine(*payments_to_mule("d", count, 546, 101))
    scene.mine(sweep(theft, 101 + count))
    assert_cashed_out(scene, "w0", 500)


@pytest.mark.parametrize("has_coins", [False, True])
def test_a_collector_of_110_watched_addresses_is_followed(has_coins):
    scene = Scene(tags=[*(Tag(f"w{n}") for n in range(110)), EXCHANGE])
    if has_coins:
        for payment in (payments := payments_to_mule("w", 110, 5 * BTC, 100)):
            scene.mine(payment)
        scene.mine(sweep(payments, 210))
    else:
        for n in range(110):
            scene.tick((f"w{n}", "mule", 5, 4 * DAY * n / 110))
        scene.tick(("mule", "shop", 550, 5 * DAY))
    assert "critical" in {
        it.severity for it in scene.monitor.open_alerts() if it.name == "exposure"
    }
    assert scene.held(["shop"])["shop"] == approx(550, rel=0.01)


def test_money_that_stays_at_a_likely_service_is_said_to_have_reached_it():
    """The input shows the mixer with the theft's payments alone, so it passes for a mule too."""
    scene = Scene(tags=[Tag("w")])
    for n in range(110):
        time = 4 * DAY * n / 110
        scene.tick(("w", f"m{n}", 5, time), (f"m{n}", "mixer", 5, time + 1))
    (places,) = scene.monitor.whereabouts(["w"], 1).places
    assert (places.end, places.largest[0].name, places.amount) == ("hub", "mixer", 550)
