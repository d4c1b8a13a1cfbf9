"""The real daemon follows a real litecoind, directly and through Kafka, while all restart."""

import json
import math
import subprocess
from contextlib import ExitStack

import pytest

from tests.support.broker import Broker
from tests.support.daemon import Daemon
from tests.support.environment import STREAMD, run_streamd
from tests.support.regtest import Regtest
from tests.support.states import saved_transfers


class Producer:
    """`streamd produce`, which a test may kill and start again."""

    def __init__(self, log, *arguments):
        self._log, self._command = log, [*STREAMD, "produce", *map(str, arguments)]

    def start(self):
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log)

    def kill(self):
        self.process.kill()
        self.process.wait()


@pytest.mark.parametrize("by_kafka", [False, True], ids=["direct", "kafka"])
def test_the_window_ends_as_the_final_chains_and_a_watched_payment_alerts_once(tmp_path, by_kafka):
    with ExitStack() as stack:
        node = stack.enter_context(Regtest(tmp_path / "node"))
        watched, fence, other = (node.address() for _ in range(3))
        (tmp_path / "watched.txt").write_text(watched)
        source = ["--node", node.url, "--cookie", node.cookie, "--set=node.poll_seconds=0.05"]
        readers = []
        if by_kafka:
            broker = stack.enter_context(Broker(tmp_path / "broker"))
            topic = ["--brokers", broker.address, "--topic", "blocks"]
            readers.append(Producer(tmp_path / "log", *source, *topic, "--partitions", 3))
            readers[0].start()
            stack.callback(readers[0].kill)
            source = topic
        settings = {"state.checkpoint_interval": "0.3s", "daemon.quiet": "0.2s"}
        daemon = Daemon(
            tmp_path, "run", *source, "--watch", tmp_path / "watched.txt", settings=settings
        )
        readers.append(stack.enter_context(daemon))

        def catch_up():
            top = node.height
            daemon.wait_for(lambda: daemon.metric("streamd_chain_height") == top, f"block {top}")

        def firing():
            alerts = map(json.loads, daemon.output().splitlines())
            return [it for it in alerts if it["status"] == "firing" and it["name"] == "watchlist"]

        funding = node.call("sendmany", "", {watched: 5, other: 1})
        node.mine()
        payment = node.spend(funding, watched, fence, 4.999)
        node.mine()
        catch_up()
        daemon.wait_for(firing, "the alert")

        # While it reads: the payment moves to a later block.
        node.undo(1)
        node.mine_only()
        node.mine_only(payment)
        lost = node.spend(funding, other, fence, 0.999)
        node.mine()
        catch_up()

        # While it is down: the last coin spent is spent otherwise, on a longer branch.
        for reader in readers:
            reader.kill()
        node.undo(1)
        kept = node.spend(funding, other, node.address(), 0.99)
        node.mine(2)
        for reader in readers:
            reader.start()
        catch_up()

        cookie = node.cookie.read_text()
        node.stop()
        if not by_kafka:
            daemon.wait_for(lambda: "Cannot reach" in daemon.get("/-/ready").text, "unreadiness")
        node.start()
        node.pay(other, 3)
        node.mine()
        catch_up()
        daemon.wait_until_ready()

        tip = node.call("getblockheader", node.call("getbestblockhash"))
        assert daemon.metric("streamd_chain_block_timestamp_seconds") == tip["time"]
        lag = daemon.metric("streamd_chain_lag_blocks")
        assert math.isnan(lag) if by_kafka else lag == 0
        shown = daemon.get("/api/v1/summary").content
        assert daemon.stop() == 0
        final = node.export(tmp_path / "final.jsonl")
        if by_kafka:
            readers[0].process.terminate()
            assert readers[0].process.wait() == 0
            assert broker.partitions("blocks") == 3

    run_streamd("replay", final, "--out", tmp_path / "replay")
    window = saved_transfers(daemon.state)
    assert window == saved_transfers(tmp_path / "replay" / "state")
    ids = {transfer[-1] for transfer in window}
    assert {payment, kept} <= ids and lost not in ids
    assert len([it for it in firing() if payment in json.dumps(it["evidence"])]) == 1
    written = b"".join(path.read_bytes() for path in tmp_path.glob("state/*") if path.is_file())
    assert cookie.split(":")[1].encode() not in written + shown + daemon.log().encode()
