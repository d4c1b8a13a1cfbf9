import pytest

from connectors.tags import Tag
from streamd.config_loader import load_config
from streamd.engine import Engine
from tests.support.chains import BTC, Feed, block, core, old, pay

THIEF = [Tag("thief", "Heist", abuse="theft")]


def together(id, *payers):
    return pay(id, [old(name, txid=f"old-{id}-{name}") for name in payers], (f"to-{id}", BTC))


class Watch:
    def __init__(self, tags=THIEF, window="all", **watch):
        settings = {f"watch.{name}": value for name, value in ({"wallets": True} | watch).items()}
        self.config, self.tags = load_config(overrides=settings | {"window": window}), tags
        self.engine, self.feed = Engine(self.config, tags), Feed()

    def mine(self, *blocks):
        found = [self.engine.ingest(self.feed(*map(core, blocks))), self.engine.close_tick()]
        return [alert for findings in found for alert in findings.alerts]

    @property
    def watched(self):
        return set(self.engine.monitor.watched)


def test_a_payment_from_the_wallet_alerts_and_says_whose_wallet_it_is():
    watch = Watch()
    watch.mine(block(1, together("t1", "thief", "b")), block(2, together("t2", "b", "c")))
    assert watch.watched == {"thief", "b", "c"}
    alerts = watch.mine(block(3, pay("t3", [old("c")], ("shop", BTC))))
    assert "shop" in {
        transfer.target
        for alert in alerts + watch.engine.monitor.open_alerts()
        for transfer in alert.evidence
    }
    [tag] = watch.engine.monitor.tags_of("c")
    assert (tag.label, tag.abuse) == ("wallet of Heist", "theft")
    assert tag.source == "in one wallet of 3 addresses with thief"


@pytest.mark.parametrize(
    "settings", [{"wallets": False}, {"max_wallet_size": 2}, {"services": ["c"]}]
)
def test_a_wallet_is_not_covered_by_default_or_over_the_cap_or_with_a_service(settings):
    watch = Watch(**settings)
    watch.mine(block(1, together("t1", "thief", "b")))
    watch.mine(block(2, together("t2", "b", "c")))
    assert watch.watched == {"thief"}


def test_the_cover_ends_with_its_link_by_expiry_or_reorganisation_also_after_a_restart():
    watch = Watch(window="1h")
    watch.mine(block(1, together("t1", "thief", "b")), block(5, together("t2", "thief", "c")))
    watch.mine(block(6, together("t3", "c", "d")))
    watch.engine = Engine.restore(watch.engine.freeze()(), watch.config, THIEF)
    assert watch.watched == {"thief", "b", "c", "d"}
    watch.mine(block(6, together("t4", "x", "y"), name="other"))
    assert watch.watched == {"thief", "b", "c"}
    watch.mine(block(7, together("t5", "x", "z"), parent="other"))
    assert watch.watched == {"thief", "c"}


def test_a_new_watchlist_covers_the_wallets_that_the_window_already_shows():
    watch = Watch(tags=[])
    watch.mine(block(1, together("t1", "thief", "b")))
    watch.engine.reconfigure(watch.config, THIEF)
    assert watch.watched == {"thief", "b"}
