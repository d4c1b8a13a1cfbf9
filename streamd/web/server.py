"""The HTTP server: probes, metrics and the dashboard, behind access control."""

from __future__ import annotations

import socket
import ssl
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path

import uvicorn
from fastapi import FastAPI
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from connectors.errors import InputError
from streamd.compute.signals import Signals
from streamd.config import Config
from streamd.config.drivers import ServerSettings
from streamd.state.backups import backing_up
from streamd.state.users import Users
from streamd.web.access import Access
from streamd.web.context import RequestContext


@dataclass(frozen=True)
class Probes:
    """Each function says what is wrong, or returns an empty text."""

    unhealthy: Callable[[], str] = lambda: ""
    unready: Callable[[], str] = lambda: ""
    metrics: CollectorRegistry | None = None


class Site:
    """The ASGI application. It answers probes at once, and serves data after `open`."""

    def __init__(self, access: Access, probes: Probes) -> None:
        self._access, self._probes = access, probes
        self._app: ASGIApp | None = None

    def open(self, context: RequestContext) -> None:
        from streamd.web.routes import router

        if context.history.notes.audit.count(kind="user"):  # even if their file has been lost
            self._access.lock()
        app = FastAPI(openapi_url=None)
        app.include_router(router(context))
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # Probes are answered here, not by the routes' threads, which can all be busy.
        respond = self._access.refusal(scope) or self._probe(scope["path"]) or self._app
        loading = {"detail": "streamd is loading its state"}
        await (respond or JSONResponse(loading, 503, {"Retry-After": "2"}))(scope, receive, send)

    def _probe(self, path: str) -> Response | None:
        probes = self._probes
        if path == "/metrics" and probes.metrics:
            return Response(generate_latest(probes.metrics), media_type=CONTENT_TYPE_PLAIN_0_0_4)
        if check := {"/-/healthy": probes.unhealthy, "/-/ready": probes.unready}.get(path):
            problem = check()
            return PlainTextResponse(f"{problem or 'OK'}\n", 503 if problem else 200)
        return None


class Server:
    """Binds when it is made, so that a bad address or certificate is refused before any work."""

    def __init__(self, config: Config, probes: Probes, state: Path | None = None) -> None:
        """`state` is the folder whose users may sign in."""
        settings, users = config.server, Users(state) if state else None
        family, address = _resolve(settings)
        self.site = Site(Access(settings, address[0], config.dashboard.url, users), probes)
        _check_certificate(settings)
        try:
            listener = socket.create_server(address, family=family, backlog=1024)
        except OSError as error:
            raise InputError(
                f"cannot listen on {settings.listen}: {error.strerror}; choose another --listen"
            ) from error
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it
        host = socket.gethostname() if ip_address(address[0]).is_unspecified else None
        host = host or settings.address()[0]
        scheme, port = "https" if settings.tls_certificate else "http", listener.getsockname()[1]
        self.url = f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"
        self._server = uvicorn.Server(
            uvicorn.Config(
                self.site,
                lifespan="off",
                ws="none",
                log_config=None,
                log_level="error",
                access_log=False,
                server_header=False,
                proxy_headers=False,
                timeout_graceful_shutdown=2,
                ssl_certfile=settings.tls_certificate or None,
                ssl_keyfile=settings.tls_key or None,
            )
        )
        self.thread = threading.Thread(
            target=self._server.run, args=([listener],), name="server", daemon=True
        )

    def __enter__(self) -> Server:
        # A request gives up the GIL at each query, and by default waits 5 ms to get it back.
        sys.setswitchinterval(0.001)
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.should_exit = True
        self.thread.join(5)


def serve(context: RequestContext, config: Config) -> None:
    """Serve a finished replay until SIGINT or SIGTERM."""
    signals = Signals()
    signals.catch_stop()
    notes = context.history.notes
    server = Server(config, Probes(), notes.path.parent)
    server.site.open(context)
    with backing_up(notes), server:
        print(f"Dashboard: {server.url}/  (Ctrl-C stops it)", flush=True)
        while not signals.stop:
            server.thread.join(0.1)
            if not server.thread.is_alive():
                raise OSError("the HTTP server has stopped")


def _resolve(settings: ServerSettings) -> tuple[socket.AddressFamily, tuple[str, int]]:
    host, port = settings.address()
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise InputError(f'server.listen: "{host}" is no address of this machine') from error
    family, *_, address = min(found, key=lambda candidate: candidate[0] != socket.AF_INET)
    return family, (str(address[0]), port)


def _check_certificate(settings: ServerSettings) -> None:
    if not settings.tls_certificate:
        return
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(settings.tls_certificate, settings.tls_key or None, password="")
    except OSError as error:
        raise InputError(
            f"cannot use server.tls_certificate and server.tls_key: {error.strerror}; "
            "they must be a PEM certificate and its unencrypted PEM key"
        ) from error
