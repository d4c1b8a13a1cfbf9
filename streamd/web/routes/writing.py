"""What every route that writes shares: its author, the role that it needs, and its body.

Such a route takes `by: By`, and hands it to `Notes.writing`. The route table does the rest: it
refuses a viewer, and answers a stale write with 409 and what has changed.
"""

from collections.abc import Awaitable, Callable
from typing import Annotated, TypeVar

import msgspec
from fastapi import Depends, HTTPException, Query, Request

from streamd.state.audit import Author
from streamd.state.users import ANONYMOUS, Role
from streamd.web.access import Caller

T = TypeVar("T")

MAX_BODY_BYTES = 64 * 1024

_SEEN = "The `version` that you saw. If it is no longer the latest, the write is refused with 409."


async def _caller(request: Request) -> Caller:
    """`Access` has put her there, unless the router is used without it."""
    caller: Caller = request.scope.get("caller", Caller(ANONYMOUS, "none"))
    return caller


Calling = Annotated[Caller, Depends(_caller)]


async def _author(
    caller: Calling, version: Annotated[int | None, Query(ge=0, description=_SEEN)] = None
) -> Author:
    return Author(caller.user.name, version)


By = Annotated[Author, Depends(_author)]


def needing(role: Role) -> Callable[[Caller], Awaitable[None]]:
    """A dependency that refuses everyone of a lesser role."""

    async def check(caller: Calling) -> None:
        if not (user := caller.user).may_act_as(role):
            raise HTTPException(
                403, f"This needs the role {role}; {user.name} has the role {user.role}."
            )

    return check


def json_body(kind: type[T]) -> Callable[[Request], Awaitable[T]]:
    """A dependency that reads the request's JSON, and no more of it than the limit."""

    async def read(request: Request) -> T:
        body = b""
        async for chunk in request.stream():
            if len(body := body + chunk) > MAX_BODY_BYTES:
                raise HTTPException(413, f"A request may hold at most {MAX_BODY_BYTES:,} bytes.")
        try:
            return msgspec.json.decode(body or b"{}", type=kind)
        except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
            raise HTTPException(422, f"body: {error}") from None

    return read
