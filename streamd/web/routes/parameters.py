"""The parameters and the kinds of result that several routes share."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Generic, Literal, NamedTuple, TypeVar

import msgspec
from fastapi import Depends, HTTPException, Query

from connectors.span import Span
from connectors.spreadsheet import write_csv

T = TypeVar("T")

Limit = Annotated[int, Query(ge=0, le=500, description="How many items to return.")]
Offset = Annotated[int, Query(ge=0, le=1_000_000_000, description="How many items to skip.")]
ListFormat = Annotated[
    Literal["json", "csv"], Query(description="`csv` is a file with all that the filters match.")
]
NodeName = Annotated[str, Query(min_length=1, description="An address.")]
Moment = Annotated[float | None, Query(allow_inf_nan=False, description="Epoch seconds.")]
Method = Annotated[str | None, Query(description="The first one configured by default.")]


class Page(msgspec.Struct, Generic[T], frozen=True):
    items: Sequence[T]
    total: int  # on all pages
    offset: int
    limit: int


class Download(NamedTuple):
    body: bytes
    media_type: str
    name: str  # of the file; safe in a header


def csv_file(columns: Mapping[str, Any], name: str) -> Download:
    """`columns` are as `write_csv` takes them."""
    write_csv(stream := io.StringIO(), columns)
    return Download(stream.getvalue().encode(), "text/csv", name)


@dataclass(frozen=True)
class Period:
    """A span of event time, both ends included."""

    since: Moment = None
    until: Moment = None

    def __post_init__(self) -> None:
        if self.since is not None and self.until is not None and self.since > self.until:
            raise HTTPException(422, "The dates are the wrong way round: since lies after until.")

    @property
    def span(self) -> Span:
        return Span(**{end: time for end, time in vars(self).items() if time is not None})


async def _period(since: Moment = None, until: Moment = None) -> Period:
    """FastAPI would hand the class itself to a thread, at each request."""
    return Period(since, until)


During = Annotated[Period, Depends(_period)]
ALL_TIME = Period()
