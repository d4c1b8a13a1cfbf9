"""Named users and their roles."""

from __future__ import annotations

from typing import Literal, get_args

import msgspec

Role = Literal["viewer", "analyst", "admin"]
ROLES: tuple[Role, ...] = get_args(Role)  # each may do all that those before it may


class User(msgspec.Struct, frozen=True):
    name: str
    role: Role

    def may_act_as(self, role: Role) -> bool:
        return ROLES.index(self.role) >= ROLES.index(role)


ANONYMOUS = User("anonymous", "admin")  # where nothing is asked
