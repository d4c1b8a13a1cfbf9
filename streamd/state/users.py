"""Named users, their roles, and the hashes of their tokens.

They are in a file of their own, beside the notes that audit them. So losing the notes opens
nothing, restoring them brings back no revoked token, and a request waits for no database.
"""

from __future__ import annotations

import fcntl
import hashlib
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, get_args

import msgspec
from msgspec.structs import replace

from connectors.errors import InputError
from connectors.wording import iso_moment
from streamd.state.audit import STREAMD, Author
from streamd.state.folder import USERS
from streamd.state.notes import Notes

Role = Literal["viewer", "analyst", "admin"]
ROLES: tuple[Role, ...] = get_args(Role)  # each may do all that those before it may
MAX_NAME = 100  # characters


class User(msgspec.Struct, frozen=True):
    name: str
    role: Role

    def may_act_as(self, role: Role) -> bool:
        return ROLES.index(self.role) >= ROLES.index(role)


ANONYMOUS = User("anonymous", "admin")  # where nothing is asked
SERVER_TOKEN = User("token", "admin")  # whoever has `server.token`
_RESERVED = (ANONYMOUS.name, SERVER_TOKEN.name, STREAMD.name)


class Account(User, frozen=True):
    token_sha256: str  # a token is 256 random bits, so it needs no salt and no slow hash
    token_time: float  # when it was made, by the wall clock


class _Stored(msgspec.Struct, frozen=True):
    version: Literal[1]
    users: list[Account]


class NoSuchUserError(InputError):
    pass


class NameTakenError(InputError):
    pass


def check_name(name: str) -> None:
    """Refuse what the audit calls its other authors, and what could pass for another name."""
    is_plain = name[:1].isalnum() and name.isprintable() and name == name.strip()
    if not is_plain or len(name) > MAX_NAME or {*name} & {*"/:"} or name.casefold() in _RESERVED:
        raise InputError(
            f"a name begins with a letter or a digit, has at most {MAX_NAME} characters and "
            f"no / or :, and is none of {', '.join(_RESERVED)}"
        )


class Users:
    """Safe from any thread, and beside other processes. Names match in any letter case."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / USERS
        self._last_read: tuple[bytes, list[Account]] | None = None

    def were_ever_added(self) -> bool:
        """The file stays when the last user goes."""
        return self.path.exists()

    def all(self) -> list[Account]:
        """As the file has them at this moment, so that a removal counts at once."""
        try:
            text = self.path.read_bytes()
        except FileNotFoundError:
            return []
        if (last := self._last_read) is None or last[0] != text:
            try:
                last = self._last_read = text, msgspec.json.decode(text, type=_Stored).users
            except (msgspec.MsgspecError, UnicodeError) as error:
                raise InputError(
                    f"{self.path} is damaged ({error}); move it away, and add the users again"
                ) from None
        return last[1]

    def named(self, name: str) -> Account | None:
        return next((it for it in self.all() if it.name.casefold() == name.casefold()), None)

    def with_token(self, token: str) -> Account | None:
        wanted = _hash(token)
        return next((it for it in self.all() if it.token_sha256 == wanted), None)

    def add(self, notes: Notes, by: Author, name: str, role: Role) -> str:
        """Gives her token, which is kept nowhere."""
        check_name(name)
        with self._locked():
            if taken := self.named(name):
                raise NameTakenError(f'there is a user "{taken.name}" already')
            return self._issue(notes, by, None, User(name, role))

    def renew_token(self, notes: Notes, by: Author, name: str) -> str:
        """Gives her new token, and revokes the old one."""
        with self._locked():
            old = self.existing(name)
            return self._issue(notes, by, old, old)

    def set_role(self, notes: Notes, by: Author, name: str, role: Role) -> None:
        with self._locked():
            old = self.existing(name)
            self._change(notes, by, old.name, old, replace(old, role=role))

    def remove(self, notes: Notes, by: Author, name: str) -> Account:
        with self._locked():
            old = self.existing(name)
            self._change(notes, by, old.name, old, None)
            return old

    def existing(self, name: str) -> Account:
        if (account := self.named(name)) is None:
            raise NoSuchUserError(f'there is no user "{name}"')
        return account

    def _issue(self, notes: Notes, by: Author, old: Account | None, user: User) -> str:
        token = f"streamd_{secrets.token_urlsafe(32)}"
        new = Account(user.name, user.role, _hash(token), time.time())
        self._change(notes, by, user.name, old, new)
        return token

    def _change(
        self, notes: Notes, by: Author, name: str, old: Account | None, new: Account | None
    ) -> None:
        """The new file takes the old one's place once the audit has the change, and not before."""
        accounts = [it for it in self.all() if it.name != name] + ([new] if new else [])
        draft = self.path.with_name(f"{USERS}.partial")
        try:
            with draft.open("wb") as file:
                stored = _Stored(1, sorted(accounts, key=lambda it: it.name.casefold()))
                file.write(msgspec.json.format(msgspec.json.encode(stored)) + b"\n")
                file.flush()
                os.fsync(file.fileno())
            with notes.writing(by) as write:
                write.record("user", name, _audited(old), _audited(new))
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """One change at a time, and each on the disk when it ends."""
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            yield
            os.fsync(folder)
        finally:
            os.close(folder)


def _hash(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


def _audited(account: Account | None) -> dict[str, str] | None:
    if account is None:
        return None
    return {"role": account.role, "token made": iso_moment(account.token_time)}
