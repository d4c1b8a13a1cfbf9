"""TLS and SASL, with each client, through a gateway that demands them."""

import base64
from types import SimpleNamespace

import pytest

from connectors.brokers import interface
from connectors.brokers.security import check_access
from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError
from tests.support.broker import CLIENTS, Broker
from tests.support.gateway import Gateway, make_certificate, server_tls
from tests.support.receiver import Receiver
from tests.support.topics import Following, events

LOGIN = {"sasl_mechanism": "PLAIN", "username": "streamd"}


@pytest.fixture(autouse=True)
def short_timeouts(monkeypatch):
    monkeypatch.setattr(interface, "CONNECT_SECONDS", 1)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("security")
    server, client = make_certificate(folder, "server"), make_certificate(folder, "client", "k3y!")
    (folder / "password").write_text("sesame\n")
    with (
        Broker(folder) as broker,
        Gateway(broker, server_tls(*server, client[0]), "sesame") as gateway,
    ):
        broker.send(broker.create("payments"), events(range(3)))
        tls = {"ca_file": server[0], "certificate_file": client[0], "key_file": client[1]}
        tls |= {"tls": True, "key_password": "k3y!"}
        yield SimpleNamespace(gateway=gateway, tls=tls, password_file=str(folder / "password"))


@pytest.mark.parametrize("client", CLIENTS)
def test_mutual_tls_and_a_password_from_a_file(site, client):
    settings = {**site.tls, **LOGIN, "password_file": site.password_file}
    with Following(site.gateway, "payments", client=client, **settings) as following:
        assert following.read(3) == [0, 1, 2]


@pytest.mark.parametrize("client", CLIENTS)
def test_a_wrong_password_stops_the_source_and_is_not_shown(site, client):
    settings = {**site.tls, **LOGIN, "password": "hunter2"}
    with (
        Following(site.gateway, "payments", client=client, **settings) as following,
        pytest.raises(InputError, match="refused access") as caught,
    ):
        following.read(1)
    assert "hunter2" not in f"{caught.value}{following.notes}"


@pytest.mark.parametrize("client", CLIENTS)
def test_a_bearer_token_from_a_file_with_extensions(site, client):
    settings = {**site.tls, "sasl_mechanism": "OAUTHBEARER", "password_file": site.password_file}
    extensions = {"logicalCluster": f"lkc{len(client)}"}
    with Following(
        site.gateway, "payments", client=client, oauth_extensions=extensions, **settings
    ) as following:
        assert following.read(3) == [0, 1, 2]
    assert any(b"logicalCluster=lkc%d" % len(client) in it for it in site.gateway.requests)


@pytest.mark.parametrize("client", CLIENTS)
def test_a_token_is_fetched_with_the_clients_credentials(site, client):
    with Receiver() as issuer:
        issuer.answer = b'{"access_token": "sesame", "token_type": "Bearer", "expires_in": 600}'
        login = {"sasl_mechanism": "OAUTHBEARER", "username": "desk", "password": "hunter 2%"}
        settings = {**site.tls, **login, "oauth_url": f"{issuer.url}/token", "oauth_scope": "kafka"}
        with Following(site.gateway, "payments", client=client, **settings) as following:
            assert following.read(3) == [0, 1, 2]
        request = issuer.requests[0]
        assert request.body == b"grant_type=client_credentials&scope=kafka"
        assert base64.b64decode(request.headers["authorization"][6:]) == b"desk:hunter+2%25"

        for issuer.status, issuer.answer in ((401, b""), (200, b'{"access_token": "stale"}')):
            with (
                Following(site.gateway, "payments", client=client, **settings) as following,
                pytest.raises(InputError, match="refused access") as caught,
            ):
                following.read(1)
            assert "hunter" not in str(caught.value)


@pytest.mark.parametrize("client", CLIENTS)
def test_an_untrusted_broker_is_not_read_and_the_reason_is_given(site, client):
    settings = {**site.tls, "ca_file": site.tls["certificate_file"]}
    with Following(site.gateway, "payments", client=client, **settings) as following:
        following.noted("certificate verify failed")
        assert following.numbers == []


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"brokers": ()}, "--brokers"),
        (LOGIN, "SASL needs a password"),
        ({"ca_file": "absent.pem"}, "kafka.ca_file: there is no file"),
        ({"ca_file": __file__}, "as PEM"),
        ({"key_password": ""}, "an encrypted key needs kafka.key_password"),
    ],
)
def test_what_can_never_connect_is_refused_at_once(site, change, complaint):
    with pytest.raises(InputError, match=complaint):
        check_access(KafkaSettings(**{"brokers": (site.gateway.address,), **site.tls, **change}))
