"""Users, roles, the audit and stale writes, through a real server and the real commands."""

import csv
import io
import re
from contextlib import contextmanager

import httpx
import pytest
from typer.testing import CliRunner

from connectors.errors import InputError
from streamd.cli.main import build_app
from streamd.config.drivers import ServerSettings
from streamd.config_loader import load_config
from streamd.state.folder import NOTES, USERS
from streamd.state.notes import Notes
from streamd.state.users import Users
from streamd.web.access import Access
from tests.web.casework import open_case, read, serving, two_thefts

LOOPBACK = {"server.listen": "127.0.0.1:0"}


def user(folder, *words):
    command = ["user", *words, "--state", str(folder)]
    result = CliRunner().invoke(build_app(("user",)), command, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def add(folder, name, role):
    (token,) = user(folder, "add", name, "--role", role).splitlines()
    return bearer(token)


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@contextmanager
def api_of(context, **settings):
    config = load_config(overrides=LOOPBACK | {f"server.{k}": v for k, v in settings.items()})
    with (
        serving(context, config) as url,
        httpx.Client(base_url=f"{url}/api/v1/", trust_env=False, timeout=240) as api,
    ):
        yield api


def test_every_route_refuses_a_bad_token_and_every_write_a_viewer(tmp_path):
    with api_of(open_case(tmp_path, [])) as api:
        paths = read(api, "openapi.json")["paths"]
        routes = [
            (method.upper(), re.sub(r"\{\w+\}", "x", path.removeprefix("/api/v1/")))
            for path in paths
            for method in paths[path]
        ]
        writes = [route for route in routes if route[0] != "GET"]
        assert {("PUT", "alerts/x/triage"), ("DELETE", "own/x"), ("POST", "users")} < set(writes)
        viewer, analyst, revoked = (
            add(tmp_path, *it) for it in (("vi", "viewer"), ("ana", "analyst"), ("gone", "admin"))
        )
        assert api.get("status", headers=revoked).status_code == 200  # and now it is cached
        user(tmp_path, "remove", "gone")

        def statuses(some, headers):
            return {api.request(*route, headers=headers).status_code for route in some}

        stored_hash = Users(tmp_path).named("ana").token_sha256
        for headers in ({}, bearer("wrong"), revoked, bearer(stored_hash)):
            assert statuses([*routes, ("GET", "openapi.json")], headers) == {401}
        assert statuses(writes, viewer) == {403}
        assert not statuses(set(routes) - set(writes), viewer) & {401, 403}
        for_admins = {route for route in writes if route[1].startswith("users")}
        assert statuses(for_admins, analyst) == {403}
        assert api.get("audit", headers=viewer).json()["total"] == 4  # the commands' writes
        assert not statuses(set(writes) - for_admins, analyst) & {401, 403}
        names = [api.get("session", headers=it).json()["name"] for it in (viewer, analyst)]
        assert names == ["vi", "ana"]


def test_every_kind_of_write_is_audited_and_a_stale_one_is_refused(tmp_path):
    context = two_thefts(tmp_path)
    ana, ben = add(tmp_path, "ana", "admin"), add(tmp_path, "ben", "analyst")
    id = context.history.alerts()[0].id
    triage, link = f"alerts/{id}/triage", {"deposit": "tx-0", "payout": "tx-1"}
    with api_of(context) as api:
        api.headers.update(ana)
        for path, first, second in (
            (triage, {"state": "dismissed", "note": "payroll"}, {"state": "escalated"}),
            ("labels/out", {"label": "Shop"}, {"label": "=Mule"}),
        ):
            saved = api.put(path, params={"version": 0}, json=first).json()
            stale = api.put(path, params={"version": 0}, json=second, headers=ben)
            assert (stale.status_code, stale.json()["version"]) == (409, saved["version"])
            (missed,) = stale.json()["changes"]
            assert missed["author"] == "ana" and missed["after"].items() >= first.items()
            seen = {"version": saved["version"]}
            api.put(path, params=seen, json=second, headers=ben).raise_for_status()
        api.put("labels/out", json={"label": ""}).raise_for_status()  # it names no version
        api.put("labels/out?version=0", json={"watch": True}).raise_for_status()
        api.put("own/out", json={"customer": "c1"}).raise_for_status()
        api.delete("own/out").raise_for_status()
        api.put("bridges", json=link).raise_for_status()
        api.delete("bridges", params={"deposit": "tx-0"}).raise_for_status()
        trail = read(api, f"alerts/{id}")["triage"]["trail"]
        changes = read(api, "audit")["items"][::-1]
        exported = list(csv.DictReader(io.StringIO(api.get("audit.csv?author=ben").text)))
        assert read(api, "audit", until=changes[0]["time"] - 1)["total"] == 0
    assert [it["author"] for it in trail] == ["ana", "ben"]
    blank = {"label": "", "category": "", "watch": False}
    shop, mule = blank | {"label": "Shop"}, blank | {"label": "=Mule"}
    assert [(it["author"], it["kind"], it["before"], it["after"]) for it in changes[2:]] == [
        ("ana", "triage", {"state": "new"}, {"state": "dismissed", "note": "payroll"}),
        ("ben", "triage", {"state": "dismissed"}, {"state": "escalated"}),
        ("ana", "label", None, shop),
        ("ben", "label", shop, mule),
        ("ana", "label", mule, None),
        ("ana", "label", None, blank | {"watch": True}),
        ("ana", "own", None, {"customer": "c1"}),
        ("ana", "own", {"customer": "c1"}, None),
        ("ana", "bridge", None, link),
        ("ana", "bridge", link, None),
    ]
    assert [(it["number"], it["subject"]) for it in exported] == [("6", "out"), ("4", id)]


def test_the_single_token_manages_users_whose_tokens_are_stored_nowhere(tmp_path):
    with api_of(open_case(tmp_path, []), token="s3cret") as api:
        api.headers.update(bearer("s3cret"))
        first = api.post("users", json={"name": "Zoë", "role": "viewer"}).json()["token"]
        refused = [
            api.post("users", json={"name": name, "role": "admin"}).status_code
            for name in ("zoë", "streamd", "Token", "shell:root", " ana", "a\u202eb", "", "a" * 101)
        ]
        assert refused == [409] + [422] * 7
        assert api.put("labels/a", json={"watch": True}, headers=bearer(first)).status_code == 403
        api.put("users/zoë", json={"role": "analyst"}).raise_for_status()
        assert api.put("labels/a", json={"label": "A"}, headers=bearer(first)).status_code == 200
        assert api.delete("users/zoë?version=1").status_code == 409
        second = api.post("users/zoë/token").json()["token"]
        statuses = [api.get("status", headers=bearer(it)).status_code for it in (first, second)]
        assert statuses == [401, 200]
        assert user(tmp_path, "list").splitlines()[1].startswith("Zoë,analyst,")
        assert [api.delete("users/zoë").status_code for _ in range(2)] == [200, 404]
        authors = [it["author"] for it in read(api, "audit", kind="user")["items"]]
    assert authors == ["token"] * 4
    stored = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert first.encode() not in stored and second.encode() not in stored


LOSSES = {
    "the last user removed": (lambda folder: user(folder, "remove", "ana"), 401),
    "the notes deleted": (lambda folder: (folder / NOTES).unlink(), 200),
    "the notes emptied": (lambda folder: (folder / NOTES).write_bytes(b""), 200),
    "the users deleted": (lambda folder: (folder / USERS).unlink(), 401),
    "the users emptied": (lambda folder: (folder / USERS).write_bytes(b""), 503),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_server_that_had_users_never_opens(tmp_path, loss):
    context, (lose, status_for_her) = open_case(tmp_path, []), LOSSES[loss]
    ana = add(tmp_path, "ana", "admin")
    lose(tmp_path)
    context.history.notes = Notes(tmp_path / NOTES)
    with api_of(context, allow_anonymous=True) as api:
        statuses = [api.get("session", headers=it).status_code for it in ({}, ana)]
    assert statuses == [401, status_for_her]


def test_a_replay_keeps_its_users_in_its_state_folder(tmp_path):
    (tmp_path / "state").mkdir()
    open_case(tmp_path / "state", [])
    add(tmp_path, "ana", "viewer")
    assert Users(tmp_path / "state").named("ana").role == "viewer"
    Access(ServerSettings(listen=":9464"), "0.0.0.0", users=Users(tmp_path / "state"))
    with pytest.raises(InputError, match='no user "ben"'):
        user(tmp_path, "remove", "ben")


@pytest.mark.parametrize(
    ("peer", "names", "host", "default", "expected"),
    [
        ("127.0.0.9", ["ANA"], "localhost", "none", ("ana", "admin")),
        ("::ffff:127.0.0.9", ["ana"], "localhost", "none", ("ana", "admin")),
        ("127.0.0.9", ["zoë@desk.example"], "localhost", "viewer", ("zoë@desk.example", "viewer")),
        ("127.0.0.9", ["new"], "localhost", "none", 403),
        ("127.0.0.1", ["ana"], "localhost", "viewer", 401),
        ("127.0.0.9", [], "localhost", "viewer", 401),
        ("127.0.0.9", [""], "localhost", "viewer", 403),
        ("127.0.0.9", ["ana", "new"], "localhost", "viewer", 403),
        ("127.0.0.9", ["streamd"], "localhost", "viewer", 403),
        ("127.0.0.9", ["ana"], "other.example", "viewer", 403),
    ],
)
def test_a_proxy_is_believed_only_where_configured(tmp_path, peer, names, host, default, expected):
    add(tmp_path, "ana", "admin")
    settings = ServerSettings(
        proxy_header="X-User", proxy_peers=("127.0.0.8/30",), proxy_role=default
    )
    headers = [(b"host", host.encode()), *((b"x-user", name.encode()) for name in names)]
    scope = {"method": "GET", "path": "/api/v1/status", "headers": headers, "client": (peer, 1)}
    assert Access(ServerSettings(), "127.0.0.1", users=Users(tmp_path)).refusal(scope)
    if refusal := Access(settings, "127.0.0.1", users=Users(tmp_path)).refusal(scope):
        assert refusal.status_code == expected
    else:
        assert (scope["caller"].user.name, scope["caller"].user.role) == expected


def test_a_write_through_the_proxy_has_its_author(tmp_path):
    proxy = {"proxy_header": "X-User", "proxy_peers": ["127.0.0.1"], "proxy_role": "analyst"}
    with api_of(open_case(tmp_path, []), **proxy) as api:
        api.headers.update({"X-User": "ben"} | bearer("the-proxy's-own"))
        api.put("labels/a", json={"label": "A"}).raise_for_status()
        assert [it["author"] for it in read(api, "audit")["items"]] == ["ben"]
    with pytest.raises(ValueError, match="go together"):
        ServerSettings(proxy_header="X-User")
