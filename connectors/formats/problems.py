"""The ways in which input can be wrong, from one record to a whole file."""

from connectors.errors import InputError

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


def excerpt(record: bytes | memoryview | str) -> str:
    """The start of a record, as text to keep with its reject."""
    if not isinstance(record, str):
        record = bytes(record[: 4 * _EXCERPT_CHARACTERS]).decode(errors="replace")
    return record[:_EXCERPT_CHARACTERS].strip().encode(errors="replace").decode()


def printable(text: str) -> str:
    """With control characters escaped, so that a file cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(value: object) -> str:
    """A user's value as a message shows it."""
    text = printable(excerpt(str(value)))
    return f'"{text}"' if len(text) <= 60 else f'"{text[:57]}..."'
