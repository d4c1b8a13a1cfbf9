"""The dashboard's pages and the JSON API, as one router."""

import asyncio
import dataclasses
import inspect
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import PurePath
from typing import Any, NamedTuple, get_args

import msgspec
from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.utils import get_openapi
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute

from connectors.errors import InputError
from streamd.state.audit import Change, StaleError
from streamd.state.users import Role
from streamd.web.context import RequestContext
from streamd.web.routes.addresses import AddressRoutes
from streamd.web.routes.bridges import BridgeRoutes
from streamd.web.routes.cases import CaseRoutes
from streamd.web.routes.casework import CaseworkRoutes
from streamd.web.routes.dossiers import DossierRoutes
from streamd.web.routes.findings import FindingRoutes
from streamd.web.routes.lookup import LookupRoutes
from streamd.web.routes.own import OwnRoutes
from streamd.web.routes.parameters import Download
from streamd.web.routes.people import PeopleRoutes
from streamd.web.routes.rankings import RankingRoutes
from streamd.web.routes.reading import GraphReader
from streamd.web.routes.subgraphs import SubgraphRoutes
from streamd.web.routes.throttling import Budget, Cache, ExportQueue
from streamd.web.routes.traces import TraceRoutes
from streamd.web.routes.writing import needing

PREFIX = "/api/v1"

# In every route, a parameter with one of these names is an address, or a list of them.
_ADDRESS_PARAMETERS = ("node", "to", "member", "expand")
_ALWAYS_FRESH = ("summary", "screen", "session", "users", "audit")
_ARCHIVE_SHARE, _ARCHIVE_BURST_SECONDS = 0.25, 30.0  # of one core, for each of the two readers
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


class Problem(msgspec.Struct):
    detail: str


class Conflict(Problem):
    version: int  # name this one to write all the same
    changes: Sequence[Change]  # those that the writer has not seen, oldest first


def router(context: RequestContext) -> APIRouter:
    """Every route but the probes and `/metrics`, which `server.Site` answers itself."""
    routes = APIRouter(route_class=_GuardedRoute)
    _add_api(routes, context)
    _add_pages(routes)
    return routes


class _Route(NamedTuple):
    path: str
    handle: Callable[..., Any]  # returns a `Download`, or what msgspec encodes
    method: str = "GET"
    for_admins: bool = False
    thread: Executor | None = None  # of its own, in place of those that the routes share

    @property
    def role(self) -> Role:
        """The least that it needs. No write is open to a viewer."""
        return "admin" if self.for_admins else "viewer" if self.method == "GET" else "analyst"


def _table(context: RequestContext, responses: Cache) -> list[_Route]:
    """Where a path cannot hold every name, a second route takes it as a parameter."""
    # A finished replay has no ingestion to protect. Screening has a share of its own, so that
    # people who trace do not hold up a stream of deposits.
    shares = (1.0, 1.0) if context.stream().mode == "replay" else (0.1, 0.75)
    searches, screenings = map(Budget, shares)
    reader, screener = (
        GraphReader(context.past, it, Budget(max(share, _ARCHIVE_SHARE), _ARCHIVE_BURST_SECONDS))
        for it, share in zip((searches, screenings), shares, strict=True)
    )
    findings, rankings = FindingRoutes(context), RankingRoutes(context)
    addresses, traces = AddressRoutes(context, reader), TraceRoutes(context, reader, screener)
    subgraphs = SubgraphRoutes(context, searches, reader, addresses, traces)
    lookup, casework = LookupRoutes(context, reader), CaseworkRoutes(context)
    cases, dossiers = CaseRoutes(context), DossierRoutes(context)
    own, bridges = OwnRoutes(context), BridgeRoutes(context)
    people = PeopleRoutes(context, responses)
    return [
        # First, as routes are tried in turn. Screenings run one at a time, so those that wait
        # would otherwise hold all the shared threads.
        _Route("screen", traces.screen, thread=ThreadPoolExecutor(1, "screening")),
        _Route("summary", findings.summary),
        _Route("status", findings.status),
        _Route("series", findings.series),
        _Route("communities", findings.communities),
        _Route("communities/{id}", findings.community),
        _Route("cases", cases.cases),
        _Route("cases", cases.open_case, "POST"),
        _Route("cases/{id}", findings.case),
        _Route("cases/{id}", cases.change_case, "PUT"),
        _Route("cases/{id}/money", dossiers.money),
        _Route("cases/{id}/structure", dossiers.structure),
        _Route("cases/{id}/report", dossiers.case_report),
        _Route("cases/{id}/bundle", dossiers.bundle),
        _Route("alerts", findings.alerts),
        _Route("alerts/{id}", findings.alert),
        _Route("alerts/{id}/report", dossiers.report),
        _Route("alerts/{id}/triage", casework.set_triage, "PUT"),
        _Route("notes.csv", casework.notes),
        _Route("labels", casework.labels),
        _Route("labels", casework.set_label, "PUT"),
        _Route("labels/{address:path}", casework.label),
        _Route("labels/{address:path}", casework.set_label, "PUT"),
        _Route("own", own.own_addresses),
        _Route("own/{address:path}", own.own_address),
        _Route("own/{address:path}", own.add_own, "PUT"),
        _Route("own/{address:path}", own.remove_own, "DELETE"),
        _Route("bridges", bridges.bridges),
        _Route("bridges", bridges.add_bridge, "PUT"),
        _Route("bridges", bridges.remove_bridge, "DELETE"),
        _Route("session", people.session),
        _Route("users", people.users),
        _Route("users", people.add_user, "POST", for_admins=True),
        _Route("users/{name}", people.set_role, "PUT", for_admins=True),
        _Route("users/{name}", people.remove_user, "DELETE", for_admins=True),
        _Route("users/{name}/token", people.renew_token, "POST", for_admins=True),
        _Route("audit", people.audit),
        _Route("audit.csv", people.audit_csv),
        _Route("tagpack.yaml", casework.tagpack),
        _Route("centrality", rankings.centrality),
        _Route("centrality.csv", rankings.centrality_file),
        _Route("clusters.csv", rankings.clusters_file),
        _Route("distribution", rankings.distribution),
        _Route("clusters", rankings.clusters),
        _Route("clusters/{id}", rankings.cluster),
        _Route("nodes", addresses.address),
        _Route("nodes/{name:path}", addresses.address),
        _Route("marks", addresses.marks),
        _Route("wallet", addresses.wallet),
        _Route("search", addresses.search),
        _Route("circles", addresses.circles),
        _Route("find", lookup.find),
        _Route("transactions", lookup.transaction),
        _Route("transactions/{id:path}", lookup.transaction),
        _Route("trace", traces.trace),
        _Route("trace.csv", traces.ends),
        _Route("paths", traces.paths),
        _Route("graph", subgraphs.graph),
        _Route("graph/folded", subgraphs.folded),
        _Route("transfers", subgraphs.transfers),
        _Route("export", subgraphs.export),
    ]


def _add_api(routes: APIRouter, context: RequestContext) -> None:
    responses = Cache()
    table = _table(context, responses)
    exports = None if context.stream().mode == "replay" else ExportQueue()
    for route in table:
        path, endpoint = f"{PREFIX}/{route.path}", _endpoint(route, context, responses, exports)
        routes.add_api_route(
            path,
            endpoint,
            methods=[route.method],
            name=route.handle.__name__,
            dependencies=[Depends(needing(route.role))],
        )

    @cache
    def document() -> bytes:
        return msgspec.json.encode(_openapi(routes, table))

    @routes.get(f"{PREFIX}/openapi.json", include_in_schema=False)
    def openapi() -> Response:
        return Response(document(), media_type="application/json")


def _add_pages(routes: APIRouter) -> None:
    static = dict(_static_files(files("streamd.web") / "static"))

    @routes.get("/static/{name:path}", include_in_schema=False)
    async def asset(name: str) -> Response:
        if name not in static:
            raise HTTPException(404, "There is no such file.")
        return Response(static[name][0], media_type=static[name][1])

    @routes.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def index() -> Response:
        return await asset("index.html")


def _static_files(folder: Traversable, prefix: str = "") -> Iterator[tuple[str, tuple[bytes, str]]]:
    """Each file's path under `static/`, with its content and media type."""
    for file in folder.iterdir():
        if file.is_dir():
            yield from _static_files(file, f"{prefix}{file.name}/")
        elif media_type := _MEDIA_TYPES.get(PurePath(file.name).suffix):
            yield prefix + file.name, (file.read_bytes(), media_type)


def _endpoint(
    route: _Route, context: RequestContext, responses: Cache, exports: ExportQueue | None
) -> Callable[..., Awaitable[Response]]:
    """FastAPI checks the parameters, and msgspec encodes the result. A write empties the cache.

    Tokens and roles are checked before the cache is asked. A route that answers each caller
    differently takes her as a parameter, and so has her in its key.
    """
    handle, signature = route.handle, inspect.signature(route.handle, eval_str=True)
    if route.method != "GET" and "by" not in signature.parameters:
        raise TypeError(f"{route.method} {route.path} writes, so it must take `by: By`")

    async def endpoint(**parameters: Any) -> Response:
        def result() -> Any:
            return handle(**_with_node_names(parameters, context))

        def encoded() -> bytes:
            return msgspec.json.encode(result())

        if signature.return_annotation is Download or parameters.get("format") == "csv":
            body, media_type, name = await (exports.run if exports else asyncio.to_thread)(result)
            disposition = {"Content-Disposition": f'attachment; filename="{name}"'}
            return Response(body, media_type=media_type, headers=disposition)
        if route.method == "GET" and route.path not in _ALWAYS_FRESH:
            body = await responses.get((handle, *parameters.items()), encoded)
        else:
            try:
                body = await asyncio.get_running_loop().run_in_executor(route.thread, encoded)
            finally:
                if route.method != "GET":  # also if refused: another process may have written
                    responses.clear()
        return Response(body, media_type="application/json")

    endpoint.__signature__ = signature.replace(return_annotation=Response)  # type: ignore[attr-defined]
    endpoint.__doc__ = handle.__doc__
    return endpoint


def _with_node_names(parameters: dict[str, Any], context: RequestContext) -> dict[str, Any]:
    """With each address, however it was spelled, as its node is named."""
    named = dict(parameters)
    for key, value in parameters.items():
        if dataclasses.is_dataclass(value) and not isinstance(value, type):  # a group of parameters
            named[key] = dataclasses.replace(value, **_with_node_names(vars(value), context))
        elif key in _ADDRESS_PARAMETERS and isinstance(value, str):
            named[key] = context.node_named(value)
        elif key in _ADDRESS_PARAMETERS and value:
            named[key] = tuple(map(context.node_named, value))
    return named


def _openapi(routes: APIRouter, table: list[_Route]) -> dict[str, Any]:
    """FastAPI describes the parameters, and msgspec the bodies and the results."""
    document = get_openapi(title="streamd", version=version("streamd"), routes=routes.routes)
    parts: list[tuple[dict[str, Any], Any]] = []  # where a schema goes, and its type
    for route in table:
        path = document["paths"][f"{PREFIX}/{route.path.replace(':path', '')}"]
        operation = path[route.method.lower()]
        signature = inspect.signature(route.handle, eval_str=True)
        responses = operation["responses"]
        responses.pop("422", None)
        responses["4XX"] = {"description": "The reason for a refusal"}
        parts.append((responses["4XX"], Problem))
        if route.method != "GET":
            responses["409"] = {"description": "Refused; with `changes` if the version is stale"}
            parts.append((responses["409"], Conflict))
        if signature.return_annotation is Download:
            responses["200"] = {"description": "A file"}
        else:
            parts.append((responses["200"], _as_json(signature.return_annotation)))
        if edit := signature.parameters.get("edit"):
            operation["requestBody"] = {"required": True}
            parts.append((operation["requestBody"], get_args(edit.annotation)[0]))
    references, schemas = msgspec.json.schema_components(
        [kind for _, kind in parts], ref_template="#/components/schemas/{name}"
    )
    for (part, _), schema in zip(parts, references, strict=True):
        part["content"] = {"application/json": {"schema": schema}}
    token = {"type": "http", "scheme": "bearer"}
    document["components"] = {"schemas": schemas, "securitySchemes": {"token": token}}
    document["security"] = [{}, {"token": []}]
    return document


def _as_json(result: Any) -> Any:
    """The type of a route's result, where it is not asked for as a file."""
    return get_args(result)[0] if Download in get_args(result) else result


class _GuardedRoute(APIRoute):
    """Every response carries the security headers, and every refusal one sentence."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            try:
                response = await handle(request)
            except HTTPException as error:
                response = JSONResponse({"detail": error.detail}, error.status_code, error.headers)
            except StaleError as error:
                body = msgspec.json.encode(Conflict(str(error), error.version, error.changes))
                response = Response(body, 409, media_type="application/json")
            except (OSError, InputError) as error:  # the disk is full, read-only or damaged
                detail = f"The state folder cannot be used: {error}"
                response = JSONResponse({"detail": detail}, 503)
            except RequestValidationError as error:
                reasons = (f"{fault['loc'][1]}: {fault['msg']}" for fault in error.errors())
                response = JSONResponse({"detail": "; ".join(reasons)}, 422)
            response.headers.update(_HEADERS)
            return response

        return guarded
