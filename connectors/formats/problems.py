"""The ways in which input can be wrong, from one record to a whole file."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from connectors.errors import InputError
from connectors.wording import printable

_EXCERPT_CHARACTERS = 200

Problems = list[tuple[int, str]]  # the index of each refused record, and the reason


class RecordError(ValueError):
    """One record cannot be used. It is counted, and reading goes on."""


class AmbiguityError(RecordError):
    """A value has two readings. In a table this stops the run, as every row may be affected."""

    row = 0


class DamageError(Exception):
    """The rest of a file cannot be read, for damage or a limit. The whole input is then refused."""


class NoGraphError(InputError):
    """A file holds something other than payments or edges."""


class EmptyError(NoGraphError):
    """A file holds no record at all."""


@contextmanager
def stopping_at_ambiguity(position: Callable[[int], str]) -> Iterator[None]:
    """Turn an `AmbiguityError` into the error that ends the run, naming where its row is."""
    try:
        yield
    except AmbiguityError as error:
        raise InputError(f"{position(error.row)}: {error}") from None


@contextmanager
def parsing_by_library(complaint: str) -> Iterator[None]:
    """Turn any failure into a `DamageError`: NetworkX and openpyxl raise all kinds on damage.

    Their warnings, such as one for each style that a workbook lacks, are not shown.
    """
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except InputError:
        raise
    except Exception as error:
        raise DamageError(f"{complaint} ({excerpt(str(error))})") from None


def excerpt(record: bytes | memoryview | str) -> str:
    """The start of a record, as text to keep with its reject."""
    if not isinstance(record, str):
        record = bytes(record[: 4 * _EXCERPT_CHARACTERS]).decode(errors="replace")
    return record[:_EXCERPT_CHARACTERS].strip().encode(errors="replace").decode()


def quoted(value: object) -> str:
    """A user's value as a message shows it."""
    text = printable(excerpt(str(value)))
    return f'"{text}"' if len(text) <= 60 else f'"{text[:57]}..."'
