import ssl
import subprocess

import httpx
import pytest

from connectors.errors import InputError
from streamd.web.server import Probes, Server
from tests.support.environment import program
from tests.support.in_process import configured


def test_it_serves_https_with_a_certificate(tmp_path):
    certificate, key = tmp_path / "certificate.pem", tmp_path / "key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    subprocess.run([program("openssl"), *request.split(), *names], check=True, capture_output=True)
    config = configured(
        tmp_path, server__tls_certificate=str(certificate), server__tls_key=str(key)
    )
    with Server(config, Probes()) as server:
        trust = ssl.create_default_context(cafile=certificate)
        answer = httpx.get(f"{server.url}/-/healthy", verify=trust, trust_env=False, timeout=60)
    assert (answer.url.scheme, answer.text) == ("https", "OK\n")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"server__tls_certificate": __file__}, "must be a PEM certificate"),
        ({"server__tls_key": "key.pem"}, "needs tls_certificate"),
        ({"server__token_file": "absent"}, "cannot read absent"),
        ({"server__listen": "9464"}, "must be HOST:PORT"),
        ({"server__listen": "127.0.0.1:99999"}, "must be HOST:PORT"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_served(settings, message):
    with pytest.raises(InputError, match=message):
        Server(configured("unused", **settings), Probes())


def test_a_port_in_use_is_named():
    with Server(configured("unused"), Probes()) as first:
        taken = first.url.removeprefix("http://")
        with pytest.raises(InputError, match=f"cannot listen on {taken}: Address already in use"):
            Server(configured("unused", server__listen=taken), Probes())
