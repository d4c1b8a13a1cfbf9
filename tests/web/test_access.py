import pytest

from connectors.errors import InputError
from streamd.config.drivers import ServerSettings
from streamd.web.access import Access


def status(access, path, method="GET", **headers):
    raw = [(name.encode(), value.encode()) for name, value in headers.items()]
    refusal = access.refusal({"type": "http", "method": method, "path": path, "headers": raw})
    return refusal.status_code if refusal else 200


def test_other_machines_are_served_only_with_a_token_or_an_opt_out():
    with pytest.raises(InputError, match="STREAMD_SERVER_TOKEN"):
        Access(ServerSettings(listen=":9464"), "0.0.0.0")
    anonymous = Access(ServerSettings(listen=":9464", allow_anonymous=True), "0.0.0.0")
    assert status(anonymous, "/api/v1/summary", host="any.example") == 200


@pytest.mark.parametrize(
    ("path", "authorization", "expected"),
    [
        ("/api/v1/summary", "Bearer s3cret", 200),
        ("/api/v1/summary", "bearer s3cret", 200),
        ("/api/v1/summary", "Bearer s3cre", 401),
        ("/api/v1/summary", "Bearer sécret", 401),
        ("/api/v1/summary", "Basic s3cret", 401),
        ("/metrics", "", 401),
        ("/some/later/route", "", 401),
        ("/", "", 200),
        ("/static/app.js", "", 200),
        ("/-/ready", "", 200),
    ],
)
def test_a_token_guards_all_but_the_probes_and_the_empty_page(
    tmp_path, path, authorization, expected
):
    (tmp_path / "token").write_text("s3cret\n")
    access = Access(ServerSettings(token_file=str(tmp_path / "token")), "127.0.0.1")
    assert status(access, path, authorization=authorization) == expected


@pytest.mark.parametrize(
    ("host", "expected"),
    [
        ("127.0.0.1:9464", 200),
        ("[::1]:9464", 200),
        ("LocalHost", 200),
        ("proxy.example:443", 200),
        ("desk.example", 200),
        ("other.example:9464", 403),
        ("127.0.0.1.other.example", 403),
        ("[", 403),
        ("", 403),
    ],
)
def test_loopback_without_a_token_answers_only_to_its_own_names(host, expected):
    access = Access(ServerSettings(hosts=("Proxy.example",)), "127.0.0.1", "https://desk.example/x")
    assert status(access, "/api/v1/summary", host=host) == expected


@pytest.mark.parametrize(
    ("host", "origin", "expected"),
    [
        ("127.0.0.1:9464", None, 200),
        ("127.0.0.1:9464", "http://127.0.0.1:9464", 200),
        ("127.0.0.1:9464", "https://cases.example", 200),
        ("127.0.0.1:9464", "http://127.0.0.1:3000", 403),
        ("127.0.0.1:9464", "https://cases.example:8443", 403),
        ("127.0.0.1:9464", "https://other.example", 403),
        ("127.0.0.1:9464", "null", 403),
        ("127.0.0.1:9464", "", 403),
        ("other.example:9464", "http://other.example:9464", 403),
    ],
)
def test_only_the_dashboards_own_pages_may_write(host, origin, expected):
    access = Access(ServerSettings(allow_anonymous=True), "0.0.0.0", "https://cases.example:443/x")
    headers = {"host": host} if origin is None else {"host": host, "origin": origin}
    assert status(access, "/api/v1/labels/a", "PUT", **headers) == expected
    assert status(access, "/api/v1/labels/a", "GET", **headers) == 200


def test_printed_settings_hide_the_token():
    assert "s3cret" not in repr(ServerSettings(token="s3cret"))
