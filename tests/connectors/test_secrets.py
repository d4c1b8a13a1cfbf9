import pytest

from connectors.errors import InputError
from connectors.secrets import read_secret
from streamd.config_loader import load_config


def test_a_secret_file_loses_only_its_line_ending(tmp_path):
    (tmp_path / "secret").write_bytes(b"\xef\xbb\xbf two words \r\n")
    assert read_secret("", str(tmp_path / "secret"), "kafka.password") == " two words "


@pytest.mark.parametrize(
    ("value", "content", "complaint"),
    [("", None, "cannot read"), ("", b"\n", "empty"), ("", b"\xff", "UTF-8"), ("a", b"b", "both")],
)
def test_an_unusable_secret_is_an_error_that_names_its_key(tmp_path, value, content, complaint):
    if content is not None:
        (tmp_path / "secret").write_bytes(content)
    with pytest.raises(InputError, match=f"kafka.password_file.*{complaint}"):
        read_secret(value, str(tmp_path / "secret"), "kafka.password")


def test_a_printed_config_shows_no_secret():
    environment = {
        "STREAMD_KAFKA_PASSWORD": "hunter2",
        "STREAMD_KAFKA_KEY_PASSWORD": "hunter2",
        "STREAMD_ALERTS_WEBHOOK": "http://127.0.0.1:1/hunter2",
        "STREAMD_ALERTS_WEBHOOK_SECRET": "hunter2",
        "STREAMD_ALERTS_ALERTMANAGER": "http://me:hunter2@127.0.0.1:1",
        "STREAMD_ALERTS_ALERTMANAGER_TOKEN": "hunter2",
        "STREAMD_SERVER_TOKEN": "hunter2",
    }
    config = load_config(environment=environment)
    assert config.kafka.password == "hunter2"
    assert "hunter2" not in repr(config)


@pytest.mark.parametrize(
    ("key", "value", "complaint"),
    [
        ("kafka.brokers", "kafka://me:hunter2@127.0.0.1:x", "HOST:PORT"),
        ("kafka.brokers", "127.0.0.1:99999", "HOST:PORT"),
        ("kafka.topics", "two words", "no topic name"),
        ("kafka.start", "yesterday", "a time like"),
        ("kafka.ca_file", "ca.pem", "tls = true"),
        ("kafka.username", "me", "sasl_mechanism"),
        ("alerts.webhook", "file:///hunter2", "must be a URL"),
        ("alerts.alertmanager", "http://me:hunter2@127.0.0.1:port", "must be a URL"),
    ],
)
def test_a_bad_address_is_explained_without_quoting_a_password(key, value, complaint):
    with pytest.raises(InputError, match=complaint) as caught:
        load_config(overrides={key: value})
    assert "hunter2" not in str(caught.value)
