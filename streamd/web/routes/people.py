"""The routes about people: who is asking, who may sign in, and who changed what."""

import io
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Annotated

import msgspec
from fastapi import Depends, HTTPException, Query
from msgspec.structs import asdict

from connectors.errors import InputError
from connectors.spreadsheet import write_csv
from connectors.wording import iso_moment
from streamd.state.audit import Change
from streamd.state.users import NameTakenError, NoSuchUserError, Role, User, Users, check_name
from streamd.web.access import Method
from streamd.web.context import RequestContext
from streamd.web.routes.parameters import ALL_TIME, Download, During, Limit, Offset, Page
from streamd.web.routes.throttling import Cache
from streamd.web.routes.writing import By, Calling, json_body

_EXPORT_ROWS = 5000  # read at a time, since a write to the notes waits for their readers


class Session(User, frozen=True):
    method: Method  # how she signed in
    sign_out_url: str  # the proxy's, if she came through one
    server: str  # another at each start
    notes_version: int | None  # it rises with every write; None while the notes cannot be read


class ListedUser(User, frozen=True):
    token_time: float  # when her token was made
    version: int


class UserWithToken(ListedUser, frozen=True):
    token: str  # shown only this once


class RoleEdit(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    role: Role


class NewUser(RoleEdit, frozen=True):
    name: str


@dataclass(frozen=True)
class AuditFilter:
    author: str | None = None
    kind: Annotated[str | None, Query(description="Such as triage, label or user.")] = None
    subject: Annotated[str | None, Query(description="An id, an address or a name.")] = None


Filtered = Annotated[AuditFilter, Depends()]


class PeopleRoutes:
    def __init__(self, context: RequestContext, responses: Cache) -> None:
        self._responses = responses
        self._notes, self._server = context.history.notes, secrets.token_hex(8)
        self._users = Users(self._notes.path.parent)
        self._sign_out_url = context.engine.config.server.proxy_sign_out_url

    def session(self, caller: Calling) -> Session:
        """Who you are, and two values by which a page learns that it is out of date."""
        (user, method), version = caller, None
        with suppress(InputError, OSError):  # the alerts must stay in reach without the notes
            version = self._notes.audit.latest()
            self._responses.follow(version)
        url = self._sign_out_url if method == "proxy" else ""
        return Session(user.name, user.role, method, url, self._server, version)

    def users(self) -> list[ListedUser]:
        """Every user, in the order of their names."""
        versions = self._notes.audit.versions("user", [it.name for it in self._users.all()])
        return [
            ListedUser(it.name, it.role, it.token_time, versions.get(it.name, 0))
            for it in self._users.all()
        ]

    def add_user(
        self, edit: Annotated[NewUser, Depends(json_body(NewUser))], by: By
    ) -> UserWithToken:
        """Add a user. From then on the server asks everyone for a token."""
        try:
            check_name(edit.name)
        except InputError as error:
            raise HTTPException(422, f"Not saved: {error}.") from None
        with _refusing():
            token = self._users.add(self._notes, by, edit.name, edit.role)
            return UserWithToken(**asdict(self._listed(edit.name)), token=token)

    def set_role(
        self, name: str, edit: Annotated[RoleEdit, Depends(json_body(RoleEdit))], by: By
    ) -> ListedUser:
        """Give a user another role. She keeps her token."""
        with _refusing():
            self._users.set_role(self._notes, by, name, edit.role)
            return self._listed(name)

    def renew_token(self, name: str, by: By) -> UserWithToken:
        """Give a user a new token, and revoke the one that she has."""
        with _refusing():
            token = self._users.renew_token(self._notes, by, name)
            return UserWithToken(**asdict(self._listed(name)), token=token)

    def remove_user(self, name: str, by: By) -> User:
        """Remove a user, and revoke her token. What she wrote stays, under her name."""
        with _refusing():
            removed = self._users.remove(self._notes, by, name)
        return User(removed.name, removed.role)

    def audit(
        self, only: Filtered, limit: Limit = 50, offset: Offset = 0, period: During = ALL_TIME
    ) -> Page[Change]:
        """Every write, newest first. Times are by the wall clock."""
        audit, filters = self._notes.audit, vars(only) | vars(period)
        return Page(audit.changes(limit, offset, **filters), audit.count(**filters), offset, limit)

    def audit_csv(self, only: Filtered, period: During = ALL_TIME) -> Download:
        """Every write that the filters match, as CSV. `before` and `after` are JSON."""
        filters, below, changes = vars(only) | vars(period), None, list[Change]()
        while some := self._notes.audit.changes(_EXPORT_ROWS, 0, below=below, **filters):
            changes += some
            below = some[-1].number
        columns = {name: [getattr(it, name) for it in changes] for name in Change.__struct_fields__}
        columns["time"] = [*map(iso_moment, columns["time"])]
        for name in ("before", "after"):
            columns[name] = [msgspec.json.encode(it).decode() for it in columns[name]]
        write_csv(stream := io.StringIO(), columns)
        return Download(stream.getvalue().encode(), "text/csv", "streamd-audit.csv")

    def _listed(self, name: str) -> ListedUser:
        account = self._users.existing(name)
        version = self._notes.audit.versions("user", [account.name])[account.name]
        return ListedUser(account.name, account.role, account.token_time, version)


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except NoSuchUserError as error:
        raise HTTPException(404, f"Not saved: {error}.") from None
    except NameTakenError as error:
        raise HTTPException(409, f"Not saved: {error}.") from None
