"""The real daemon, killed again and again under load, while its broker restarts too."""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.broker import CLIENTS, Broker
from tests.support.daemon import Daemon
from tests.support.states import saved_transfers
from tests.support.topics import events

KILLS = 3
BURST = 600


class Load:
    """Payments without ids, so that nothing but the checkpoint keeps one from counting twice."""

    def __init__(self, broker):
        self.sent, self.stopping, self.sending = 0, threading.Event(), threading.Lock()
        self._broker = broker

    def run(self):
        while not self.stopping.wait(0.1):
            with self.sending:
                self._broker.send("payments", events(range(self.sent, self.sent + BURST)))
                self.sent += BURST


@pytest.mark.parametrize("client", CLIENTS)
def test_exactly_the_events_produced_survive_kills_and_a_broker_restart(tmp_path, client):
    moments = random.Random(client)
    with Broker(tmp_path / "broker") as broker, ThreadPoolExecutor(1) as pool:
        broker.create("payments", 3)
        load = Load(broker)
        settings = {"kafka.client": client, "state.checkpoint_interval": "0.2s"}
        stream = "--brokers", broker.address, "--topic", "payments"
        with Daemon(tmp_path, "run", *stream, settings=settings) as daemon:
            daemon.wait_until_ready()
            loading = pool.submit(load.run)
            try:
                for kill in range(KILLS):
                    daemon.wait_for_metric("streamd_checkpoints_total", 2)
                    if kill == 1:
                        restart(broker, load, daemon)
                    time.sleep(moments.uniform(0, 0.5))
                    daemon.kill()
                    daemon.start()
            finally:
                load.stopping.set()
            loading.result()
            daemon.wait_for_metric("streamd_events_total", load.sent)
            daemon.wait_for(lambda: daemon.metric("streamd_source_lag_records") == 0, "no lag")
            summary = daemon.json("/api/v1/summary")
            assert daemon.stop() == 0
    assert (summary["events"], summary["duplicates"], summary["rejected"]) == (load.sent, 0, 0)
    weights = sorted(weight for _, _, weight, *_ in saved_transfers(daemon.state))
    assert weights == list(range(1, load.sent + 1))


def restart(broker, load, daemon):
    # The test broker forgets its producers, so a send across the restart could arrive twice.
    with load.sending:
        broker.stop()
        daemon.wait_for(lambda: daemon.metric("streamd_source_connected") == 0, "the outage")
        assert daemon.get("/-/healthy").is_success
        assert not daemon.get("/-/ready").is_success
        broker.start()
        sent = load.sent
    daemon.wait_for_metric("streamd_events_total", sent + 1)
