"""The dashboard's pages and the JSON API, as one router."""

import inspect
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import PurePath
from typing import Any

import msgspec
from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.utils import get_openapi
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute

from streamd.web.context import RequestContext
from streamd.web.routes.addresses import AddressRoutes
from streamd.web.routes.findings import FindingRoutes
from streamd.web.routes.rankings import RankingRoutes
from streamd.web.routes.subgraphs import SubgraphRoutes
from streamd.web.routes.throttling import Budget, Cache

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


def router(context: RequestContext) -> APIRouter:
    """Every route but the probes and `/metrics`, which `server.Site` answers itself."""
    routes = APIRouter(route_class=_GuardedRoute)
    _add_api(routes, context)
    _add_pages(routes)
    return routes


def _add_api(routes: APIRouter, context: RequestContext) -> None:
    # A finished replay has no ingestion to protect.
    budget = Budget(share=1.0) if context.stream().mode == "replay" else Budget()
    findings, rankings = FindingRoutes(context), RankingRoutes(context)
    addresses, subgraphs = AddressRoutes(context, budget), SubgraphRoutes(context, budget)
    cached, fresh = Cache(), Cache(seconds=0, cost_factor=0)
    table: dict[str, tuple[Callable[..., Any], Cache]] = {
        "summary": (findings.summary, fresh),
        "status": (findings.status, cached),
        "series": (findings.series, cached),
        "communities": (findings.communities, cached),
        "communities/{id}": (findings.community, cached),
        "alerts": (findings.alerts, cached),
        "alerts/{id}": (findings.alert, cached),
        "centrality": (rankings.centrality, cached),
        "distribution": (rankings.distribution, cached),
        "clusters": (rankings.clusters, cached),
        "clusters/{id}": (rankings.cluster, cached),
        "nodes": (addresses.address, cached),  # ?name=, since a path cannot hold every name
        "nodes/{name:path}": (addresses.address, cached),
        "search": (addresses.search, cached),
        "trace": (addresses.trace, cached),
        "circles": (addresses.circles, cached),
        "graph": (subgraphs.graph, cached),
    }
    for path, (read, responses) in table.items():
        routes.get(f"{PREFIX}/{path}", name=read.__name__)(_endpoint(read, responses))
    routes.get(f"{PREFIX}/export", response_class=Response)(subgraphs.export)

    @cache
    def document() -> bytes:
        return msgspec.json.encode(_openapi(routes, {p: read for p, (read, _) in table.items()}))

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


def _endpoint(read: Callable[..., Any], responses: Cache) -> Callable[..., Awaitable[Response]]:
    """`read` behind a cache. FastAPI checks its parameters, and msgspec encodes its result."""

    async def endpoint(**parameters: Any) -> Response:
        key = (read, *parameters.items())
        body = await responses.get(key, lambda: msgspec.json.encode(read(**parameters)))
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
    """Every response carries the security headers, and every refusal one sentence."""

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
