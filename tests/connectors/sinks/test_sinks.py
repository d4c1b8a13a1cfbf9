import base64
import hmac
import json
import socket
import time
from contextlib import closing
from datetime import datetime

import pytest

from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError
from connectors.sinks import build_sinks
from connectors.sinks.settings import SinkSettings
from connectors.sinks.sink import DeliveryError
from connectors.sinks.webhook import signature, signing_key
from tests.support.broker import CLIENTS, Broker
from tests.support.environment import free_port
from tests.support.gateway import make_certificate, server_tls
from tests.support.receiver import Receiver

ALERT = {
    "id": "a1",
    "name": "community_formed",
    "severity": "warning",
    "time": 1_700_000_000.0,
    "summary": 'Money goes round "é"\nand back.',
    "status": "firing",
    "community": "c1",
    "node": None,
    "members": [f"m{n}" for n in range(25)],
    "figures": {"score": 0.75},
    "link": "http://127.0.0.1:9464/alerts/a1",
}
RESOLVED = {**ALERT, "status": "resolved", "figures": {"score": 0.1}}


def sink_of(kafka=None, **settings):
    (sink,) = build_sinks(SinkSettings(**settings), kafka or KafkaSettings())
    return sink


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def test_alertmanager_gets_one_identity_that_fires_ahead_and_stays_until_it_is_noticed(receiver):
    before = time.time()
    sink_of(alertmanager=(receiver.url,), alertmanager_token="t0ken").send([ALERT, RESOLVED])
    (request,) = receiver.requests
    firing, resolved = json.loads(request.body)
    assert (request.path, request.headers["authorization"]) == ("/api/v2/alerts", "Bearer t0ken")
    assert firing["labels"] == resolved["labels"]
    assert firing["labels"]["finding"] == "a1"
    assert firing["annotations"]["score"] == "0.75"
    assert firing["annotations"]["members"].endswith("m19, and 5 more")
    assert firing["generatorURL"] == ALERT["link"]
    assert seconds(firing["startsAt"]) == ALERT["time"]
    assert seconds(firing["endsAt"]) > before + 239
    # This receiver does not tell its routes, so the default group_interval of 5m is assumed.
    assert before + 300 < seconds(resolved["endsAt"]) <= time.time() + 310


def test_a_raised_alert_ends_its_former_identity_and_keeps_its_other_labels(receiver):
    alert = {**ALERT, "watched": "1Thief", "category": "ransomware"}
    raised = {**alert, "severity": "critical", "raised_from": "warning"}
    sink_of(alertmanager=(receiver.url,)).send([alert, raised])
    first, ended, second = json.loads(receiver.requests[0].body)
    assert (first["labels"]["watched"], first["labels"]["category"]) == ("1Thief", "ransomware")
    assert ended["labels"] == first["labels"] == second["labels"] | {"severity": "warning"}
    assert second["labels"]["severity"] == "critical"
    assert seconds(ended["endsAt"]) <= time.time() < seconds(second["endsAt"])


@pytest.mark.parametrize("event_time", [-5.0, 1e15])
def test_an_alert_starts_before_it_ends_whatever_its_event_time(receiver, event_time):
    sink_of(alertmanager=(receiver.url,)).send([{**RESOLVED, "time": event_time}])
    (posted,) = json.loads(receiver.requests[0].body)
    assert seconds(posted["startsAt"]) < seconds(posted["endsAt"])


def test_each_replica_is_a_sink_and_may_have_a_prefix_and_a_login(receiver):
    urls = (f"{receiver.url}/api/v2/alerts", f"http://me:p%40ss@{receiver.address}/prefix/")
    sinks = build_sinks(SinkSettings(alertmanager=urls), KafkaSettings())
    for sink in sinks:
        sink.send([ALERT])
    assert [sink.name for sink in sinks] == ["alertmanager", "alertmanager-2"]
    assert [it.path for it in receiver.requests] == ["/api/v2/alerts", "/prefix/api/v2/alerts"]
    assert base64.b64decode(receiver.requests[1].headers["authorization"][6:]) == b"me:p@ss"


def test_the_signature_matches_the_example_of_standard_webhooks():
    key = signing_key("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw")
    signed = signature(key, "msg_p5jXN8AQM9LWM0D4loKWxJek", 1614265330, b'{"test": 2432232314}')
    assert signed == "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="


def test_a_webhook_receiver_can_verify_every_request_of_a_burst(receiver, tmp_path):
    (tmp_path / "secret").write_text("sesame\n")
    alerts = [{**ALERT, "id": str(number)} for number in range(150)]
    sink_of(webhook=receiver.url, webhook_secret_file=str(tmp_path / "secret")).send(alerts)
    assert [
        it for _, _, body, _ in receiver.requests for it in json.loads(body)["alerts"]
    ] == alerts
    for _, headers, body, _ in receiver.requests:
        signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
        sent = base64.b64decode(headers["webhook-signature"].removeprefix("v1,"))
        assert sent == hmac.digest(b"sesame", signed, "sha256")


@pytest.mark.parametrize("status", [302, 401, 500])
def test_any_answer_but_success_is_a_failure_that_hides_the_url(receiver, status):
    receiver.status = status
    with pytest.raises(OSError, match=f"status {status}") as caught:
        sink_of(webhook=f"http://me:hunter2@{receiver.address}/hunter2").send([ALERT])
    assert "hunter2" not in str(caught.value)


def test_a_receiver_that_is_away_or_silent_is_a_failure():
    with pytest.raises(OSError, match="refused"):
        sink_of(webhook=f"http://127.0.0.1:{free_port()}").send([ALERT])
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(OSError, match="timed"):
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        sink_of(webhook=url, timeout_seconds=0.1).send([ALERT])


def test_an_https_receiver_must_be_trusted(tmp_path):
    certificate, key = make_certificate(tmp_path, "receiver")
    with Receiver(tls=server_tls(certificate, key)) as receiver:
        with pytest.raises(OSError, match="certificate verify failed"):
            sink_of(webhook=receiver.url).send([ALERT])
        sink_of(webhook=receiver.url, ca_file=certificate).send([ALERT])
    assert len(receiver.requests) == 1


def test_json_lines_survive_rotation_and_a_torn_last_line(tmp_path):
    path = tmp_path / "new" / "alerts.jsonl"
    sink = sink_of(file=str(path))
    sink.send([ALERT])
    path.rename(tmp_path / "rotated")
    path.write_text('{"id": "cut sho')
    sink.send([ALERT, RESOLVED])
    assert json.loads((tmp_path / "rotated").read_text()) == ALERT
    assert list(map(json.loads, path.read_text().splitlines()[1:])) == [ALERT, RESOLVED]


def test_json_lines_can_go_to_standard_output(capfd):
    sink_of(file="-").send([ALERT])
    assert json.loads(capfd.readouterr().out) == ALERT


@pytest.mark.parametrize("client", CLIENTS)
def test_the_topic_sink_fails_while_the_broker_is_away_and_then_recovers(tmp_path, client):
    with Broker(tmp_path) as broker:
        kafka = KafkaSettings(brokers=(broker.address,), client=client)
        with closing(sink_of(kafka, topic="alerts", timeout_seconds=3)) as sink:
            sink.send([ALERT])
            broker.stop()
            with pytest.raises(OSError, match="cannot write to the topic alerts"):
                sink.send([RESOLVED])
            broker.start()
            with pytest.raises(DeliveryError, match="900,000 bytes") as caught:
                sink.send([{**RESOLVED, "members": ["x" * 1000] * 2000}])
            sink.send([RESOLVED])
        first, last = broker.read("alerts")
    assert (first.key(), json.loads(first.value())) == (b"a1", ALERT)
    assert (json.loads(last.value()), caught.value.blame) == (RESOLVED, "alerts")


def test_alerts_may_not_be_fed_back_into_the_input():
    kafka = KafkaSettings(brokers=(f"127.0.0.1:{free_port()}",), topics=("payments",))
    with pytest.raises(InputError, match="topics that are read"):
        sink_of(kafka, topic="payments")
