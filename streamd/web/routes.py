"""The dashboard's pages and the JSON API, as one router."""

import inspect
from collections.abc import Awaitable, Callable, Coroutine
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import PurePath
from typing import Any

import msgspec
from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.utils import get_openapi
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute

from streamd.web.addresses import AddressRoutes
from streamd.web.answers import Budget, Cache
from streamd.web.context import RequestContext
from streamd.web.findings import FindingRoutes
from streamd.web.rankings import RankingRoutes
from streamd.web.subjects import SubjectRoutes

PREFIX = "/api/v1"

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


def router(desk: RequestContext) -> APIRouter:
    routes = APIRouter(route_class=_GuardedRoute)
    _add_api(routes, desk)
    _add_pages(routes)
    return routes


def _add_api(routes: APIRouter, desk: RequestContext) -> None:
    # A finished replay has no ingestion to protect.
    budget = Budget(share=1.0) if desk.stream().mode == "replay" else Budget()
    findings, rankings = FindingRoutes(desk), RankingRoutes(desk)
    addresses, subjects = AddressRoutes(desk, budget), SubjectRoutes(desk, budget)
    kept, fresh = Cache(), Cache(seconds=0, patience=0)
    table: dict[str, tuple[Callable[..., Any], Cache]] = {
        "summary": (findings.summary, fresh),
        "status": (findings.status, kept),
        "series": (findings.series, kept),
        "communities": (findings.communities, kept),
        "communities/{id}": (findings.community, kept),
        "alerts": (findings.alerts, kept),
        "alerts/{id}": (findings.alert, kept),
        "centrality": (rankings.centrality, kept),
        "distribution": (rankings.distribution, kept),
        "clusters": (rankings.clusters, kept),
        "clusters/{id}": (rankings.cluster, kept),
        "nodes": (addresses.address, kept),  # ?name=, since a path cannot hold every name
        "nodes/{name:path}": (addresses.address, kept),
        "search": (addresses.search, kept),
        "trace": (addresses.trace, kept),
        "circles": (addresses.circles, kept),
        "graph": (subjects.graph, kept),
    }
    for path, (read, answers) in table.items():
        routes.get(f"{PREFIX}/{path}", name=read.__name__)(_endpoint(read, answers))
    routes.get(f"{PREFIX}/export", response_class=Response)(subjects.export)

    @cache
    def document() -> bytes:
        return msgspec.json.encode(_openapi(routes, {p: read for p, (read, _) in table.items()}))

    @routes.get(f"{PREFIX}/openapi.json", include_in_schema=False)
    def openapi() -> Response:
        return Response(document(), media_type="application/json")


def _add_pages(routes: APIRouter) -> None:
    static = {
        file.name: (file.read_bytes(), media_type)
        for file in (files("streamd.web") / "static").iterdir()
        if (media_type := _MEDIA_TYPES.get(PurePath(file.name).suffix))
    }

    @routes.get("/static/{name}", include_in_schema=False)
    async def asset(name: str) -> Response:
        if name not in static:
            raise HTTPException(404, "There is no such file.")
        return Response(static[name][0], media_type=static[name][1])

    @routes.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def index() -> Response:
        return await asset("index.html")


def _endpoint(read: Callable[..., Any], answers: Cache) -> Callable[..., Awaitable[Response]]:
    """`read` behind a cache. FastAPI checks its parameters, and msgspec encodes its result."""

    async def endpoint(**parameters: Any) -> Response:
        key = (read, *parameters.items())
        body = await answers.get(key, lambda: msgspec.json.encode(read(**parameters)))
        return Response(body, media_type="application/json")

    signature = inspect.signature(read, eval_str=True)
    endpoint.__signature__ = signature.replace(return_annotation=Response)  # type: ignore[attr-defined]
    endpoint.__doc__ = read.__doc__
    return endpoint


def _openapi(routes: APIRouter, reads: dict[str, Callable[..., Any]]) -> dict[str, Any]:
    """FastAPI describes the parameters, and msgspec the results."""
    document = get_openapi(title="streamd", version=version("streamd"), routes=routes.routes)
    types = [inspect.signature(read, eval_str=True).return_annotation for read in reads.values()]
    (problem, *results), schemas = msgspec.json.schema_components(
        [Problem, *types], ref_template="#/components/schemas/{name}"
    )
    for path, result in zip(reads, results, strict=True):
        operation = document["paths"][f"{PREFIX}/{path.replace(':path', '')}"]["get"]
        operation["responses"]["200"]["content"] = {"application/json": {"schema": result}}
    for path in document["paths"].values():
        path["get"]["responses"].pop("422", None)
        path["get"]["responses"]["4XX"] = {
            "description": "The reason for a refusal",
            "content": {"application/json": {"schema": problem}},
        }
    token = {"type": "http", "scheme": "bearer"}
    document["components"] = {"schemas": schemas, "securitySchemes": {"token": token}}
    document["security"] = [{}, {"token": []}]
    return document


class _GuardedRoute(APIRoute):
    """Every answer carries the security headers, and every refusal one sentence."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            try:
                response = await handle(request)
            except HTTPException as error:
                response = JSONResponse({"detail": error.detail}, error.status_code, error.headers)
            except RequestValidationError as error:
                reasons = (f"{fault['loc'][1]}: {fault['msg']}" for fault in error.errors())
                response = JSONResponse({"detail": "; ".join(reasons)}, 422)
            response.headers.update(_HEADERS)
            return response

        return guarded
