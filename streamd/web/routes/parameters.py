"""Lists come a page at a time. Here are the page and the parameters that several routes share."""

from collections.abc import Sequence
from typing import Annotated, Generic, TypeVar

import msgspec
from fastapi import Query

T = TypeVar("T")

Limit = Annotated[int, Query(ge=0, le=500, description="How many items to return.")]
Offset = Annotated[int, Query(ge=0, le=1_000_000_000, description="How many items to skip.")]
NodeName = Annotated[str, Query(min_length=1, description="An address.")]
Method = Annotated[str | None, Query(description="The first one configured by default.")]


class Page(msgspec.Struct, Generic[T], frozen=True):
    items: Sequence[T]
    total: int  # on all pages
    offset: int
    limit: int
