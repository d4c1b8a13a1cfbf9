"""A running daemon and the lists that it is given."""

import json

from tests.support.broker import any_broker, new_topic
from tests.support.daemon import Daemon
from tests.support.ledgers import NOON, A, B

SETTINGS = {"daemon.quiet": "0.2s"}


def test_an_error_page_leaves_the_old_list_in_force_for_every_asset(tmp_path):
    ours, other = tmp_path / "ours.txt", tmp_path / "other.txt"
    ours.write_text(A)
    other.write_text("1" + "x" * 33)
    payment = {"from": A, "to": B, "value": "2500000", "decimals": 6, "time": NOON}
    payment |= {"contract": "0xdac17f958d2ee523a2206206994597c13d831ec7", "symbol": "USDT"}
    with any_broker(tmp_path) as broker:
        topic = broker.create(new_topic())
        stream = ["--brokers", broker.address, "--topic", topic]
        settings = SETTINGS | {"watch.lists": f"{ours},{other}"}
        with Daemon(tmp_path, "run", *stream, settings=settings) as daemon:
            ours.write_text("<html><body>Service Unavailable</body></html>")
            daemon.reload()
            daemon.wait_for(lambda: "is a web page" in daemon.log(), "the refusal")
            broker.send(topic, [json.dumps(payment).encode()], 0)
            daemon.wait_for(
                lambda: "paid 2.5 USDT" in daemon.get("/api/v1/alerts").text, "an alert"
            )
            assert "1 address (1 Ethereum)" in daemon.log()
            assert f"nothing in {other} looks like" in daemon.log()
