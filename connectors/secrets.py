"""Passwords and tokens: read from a file or a setting, and kept out of logs."""

from collections.abc import Iterator
from pathlib import Path
from typing import ClassVar

from connectors.errors import InputError
from connectors.section import Section


class Guarded(Section, frozen=True):
    """A section whose printed form hides its secrets."""

    hidden: ClassVar[tuple[str, ...]] = ("password", "secret", "token")  # endings of field names

    def __rich_repr__(self) -> Iterator[tuple[str, object]]:  # type: ignore[override]
        for name in self.__struct_fields__:
            value = getattr(self, name)
            yield name, "***" if value and name.endswith(self.hidden) else value

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self.__rich_repr__())
        return f"{type(self).__name__}({fields})"


def read_secret(value: str, file: str, key: str) -> str:
    """The setting `key`, or the text of the file that `key_file` names; "" if neither is set."""
    if value and file:
        raise InputError(f"{key} and {key}_file are both set; keep one")
    if not file:
        return value
    try:
        secret = Path(file).read_text(encoding="utf-8-sig").strip("\r\n")
    except OSError as error:
        raise InputError(f"{key}_file: cannot read {file}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{key}_file: {file} is not UTF-8 text") from None
    if not secret:
        raise InputError(f"{key}_file: {file} is empty")
    return secret
