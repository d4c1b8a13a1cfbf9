"""What `--columns` says about which column, or JSON field, plays which role."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from connectors.errors import InputError
from connectors.formats.roles import (
    AMOUNTS,
    ATTRIBUTE,
    ROLES,
    Roles,
    bare_name,
    has_ends,
    role_called,
)

Settled = dict[str, int | None]  # each role's column; None says that it has none


@dataclass(frozen=True)
class GivenColumns:
    """The parsed option."""

    named: tuple[tuple[str, str], ...] = ()  # role and column
    listed: tuple[str, ...] = ()  # roles in the order of the columns, or columns in that of ROLES

    def __bool__(self) -> bool:
        return bool(self.named or self.listed)

    @classmethod
    def parse(cls, text: str) -> GivenColumns:
        """Raises `ValueError` for anything but `ROLE=COLUMN,...` or a list."""
        parts = [part.strip() for part in text.split(",")] if text.strip() else []
        if not any("=" in part for part in parts):
            if len(parts) == 1:
                raise ValueError('columns is like "source=payer,target=payee" or "source,target"')
            return cls(listed=tuple(parts))
        named: dict[str, str] = {}
        for part in filter(None, parts):
            key, equals, column = (side.strip() for side in part.partition("="))
            role = role_called(key)
            if not equals or role is None:
                raise ValueError(
                    f'columns: "{part}" is not ROLE=COLUMN; the roles are {", ".join(ROLES)} '
                    f"and {ATTRIBUTE}NAME"
                )
            if role in named:
                raise ValueError(f"columns names the {role} twice")
            named[role] = column
        return cls(named=tuple(named.items()))

    def for_header(self, header: Sequence[str], optional: bool = False) -> Settled | None:
        """The roles that it settles among named columns; None if it does not fit them.

        With `optional`, as the fields of JSON objects are, only the ends and amounts must be there.
        """
        if self.listed:
            found, roles = [find_column(name, header) for name in self.listed], self._listed_roles()
            if None in found:
                fits = roles and max(roles.values()) < len(header)
                return {**dict.fromkeys(ROLES), **roles} if fits else None
            return {r: found[at] for r, at in roles.items()} or dict(zip(ROLES, found))  # noqa: B905
        numbers = self._numbers()
        given: Settled = {}
        for role, column in self.named:
            at = find_column(column, header)
            given[role] = at = numbers.get(role) if at is None else at
            if column and (at is None or at >= len(header)):
                if not optional or role in ("source", "target", *AMOUNTS):
                    return None
                given[role] = None
        return given

    def for_width(self, width: int) -> Roles:
        """The roles of columns that have no names."""
        if self.listed:
            roles = self._listed_roles()
        elif len(numbers := self._numbers()) == sum(bool(column) for _, column in self.named):
            taken, named = set(numbers.values()), dict(self.named)
            defaults = ROLES[:2] if has_ends(numbers) else ROLES[:4]
            roles = numbers | {
                role: at
                for at, role in enumerate(defaults[:width])
                if at not in taken and role not in named
            }
        else:
            roles = {}
        if not has_ends(roles) or max(roles.values()) >= width:
            raise InputError(
                f"--columns does not fit {width} columns with no header; list their roles in "
                "order, as in --columns source,target,time"
            )
        return roles

    def _listed_roles(self) -> Roles:
        roles = {role: at for at, name in enumerate(self.listed) if (role := role_called(name))}
        return roles if has_ends(roles) else {}

    def _numbers(self) -> Roles:
        """Columns count from 1, unless one of them is called 0."""
        numbers = {role: int(column) for role, column in self.named if column.isdecimal()}
        return {role: number - (0 not in numbers.values()) for role, number in numbers.items()}


def find_column(column: str, header: Sequence[str]) -> int | None:
    """The index of the column of that name: as it is written, or else in any style."""
    if column and column in header:
        return header.index(column)
    wanted = bare_name(column)
    return next(
        (at for at, name in enumerate(header) if wanted and bare_name(name) == wanted), None
    )
