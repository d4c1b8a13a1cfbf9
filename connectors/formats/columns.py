"""Which column, or JSON field, plays which role."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from connectors.errors import InputError

ROLES = ("source", "target", "weight", "time", "id", "op")
ATTRIBUTE = "attribute:"
TIME_OF_DAY = "time of day"  # a second column, beside the date
CURRENCY = "currency"  # only to warn of several

Roles = dict[str, int]  # the index of each role's column

_ENDS = (
    "source/target from/to sender/receiver sender/recipient sender/beneficiary src/dst src/dest "
    "src/tgt src/trg source/destination source/dest origin/destination orig/dest payer/payee "
    "originator/beneficiary debtor/creditor remitter/beneficiary "
    "absender/empfänger absender/empfaenger auftraggeber/empfänger"
)
# These mean an end only beside their partner.
_PAIRS = (
    "node1/node2 nodea/nodeb u/v i/j id1/id2 txid1/txid2 user1/user2 account/account1 "
    "nameorig/namedest startid/endid rater/ratee input/output inputkey/outputkey "
    "inputaddress/outputaddress von/an von/nach"
)
_AFFIXES = "(?:node|account|acct|address|addr|wallet|user|vertex|iban)?(?:id|number|no|name)?"
_NAMES = {
    "weight": "weight amount value amt rating amountpaid txamount transactionamount baseamt "
    "quantity sum volume betrag montant importe w",
    "time": "time timestamp datetime unixtimestamp blocktimestamp blocktime eventtime ts date "
    "transactiondate transactiontime trantimestamp txtime txdate bookingdate valuedate createdat "
    "unixtime epoch datum buchungstag fecha step t",
    "id": "id txid transactionid txhash transactionhash hash eventid transferid tranid paymentid",
    "op": "op",
    CURRENCY: "currency paymentcurrency ccy asset token tokensymbol tokenaddress währung",
}
_UNITS = {
    "weight": re.compile("(?:amount|value|betrag)(?:in)?(?:[a-z]{3,4}|satoshis?)"),
    "time": re.compile(
        "(?:time|timestamp|datetime|date|ts)(?:utc|s|sec|seconds|[mun]s|millis|iso)"
    ),
}
_SIDES = [list(dict.fromkeys(p.split("/")[side] for p in _ENDS.split())) for side in (0, 1)]


def bare_name(name: str) -> str:
    """A column's name without its letter case and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


@dataclass(frozen=True)
class GivenColumns:
    """What `--columns` says."""

    named: tuple[tuple[str, str], ...] = ()  # role and column
    listed: tuple[str, ...] = ()  # roles in the order of the columns, or columns in that of ROLES

    def __bool__(self) -> bool:
        return bool(self.named or self.listed)

    @classmethod
    def parse(cls, text: str) -> GivenColumns:
        parts = [part.strip() for part in text.split(",")] if text.strip() else []
        if not any("=" in part for part in parts):
            if len(parts) == 1:
                raise ValueError('columns is like "source=payer,target=payee" or "source,target"')
            return cls(listed=tuple(parts))
        named: dict[str, str] = {}
        for part in filter(None, parts):
            key, equals, column = (side.strip() for side in part.partition("="))
            role = _role_called(key)
            if not equals or role is None:
                raise ValueError(
                    f'columns: "{part}" is not ROLE=COLUMN; the roles are {", ".join(ROLES)} '
                    f"and {ATTRIBUTE}NAME"
                )
            if role in named:
                raise ValueError(f"columns names the {role} twice")
            named[role] = column
        return cls(named=tuple(named.items()))

    def for_header(self, header: Sequence[str]) -> Roles:
        """The roles of named columns. It lacks the source or target if they cannot be told."""
        names = [bare_name(name) for name in header]
        if self.listed:
            found = [_find(column, header) for column in self.listed]
            if all(at is not None for at in found) and not self._listed_roles():
                given = dict(zip(ROLES, found, strict=False))
            elif all(at is not None for at in found):
                given = {role: found[at] for role, at in self._listed_roles().items()}
            else:
                return self._listed_roles()
        else:
            numbers = self._numbers()
            given = {}
            for role, column in self.named:
                at = _find(column, header)
                given[role] = numbers.get(role) if at is None else at
                if column and (given[role] is None or numbers.get(role, 0) >= len(header)):
                    return {}
        taken = set(given.values())
        usual = usual_roles(["" if at in taken else name for at, name in enumerate(names)])
        for at, name in enumerate(header):
            if name.startswith(ATTRIBUTE) or names[at] == "distance":
                usual[name if name.startswith(ATTRIBUTE) else f"{ATTRIBUTE}distance"] = at
        if "time" in given:
            usual.pop(TIME_OF_DAY, None)
        return {role: at for role, at in (usual | given).items() if at is not None}

    def for_width(self, width: int) -> Roles:
        """The roles of columns that have no names."""
        if self.listed:
            roles = self._listed_roles()
        elif len(numbers := self._numbers()) == sum(bool(column) for _, column in self.named):
            taken, named = set(numbers.values()), dict(self.named)
            defaults = ROLES[:2] if {"source", "target"} <= set(numbers) else ROLES[:4]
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
        roles = {role: at for at, name in enumerate(self.listed) if (role := _role_called(name))}
        return roles if has_ends(roles) else {}

    def _numbers(self) -> Roles:
        """Columns count from 1, unless one of them is called 0."""
        numbers = {role: int(column) for role, column in self.named if column.isdecimal()}
        return {role: number - (0 not in numbers.values()) for role, number in numbers.items()}


def has_ends(roles: Roles) -> bool:
    return "source" in roles and "target" in roles


def usual_roles(names: Sequence[str]) -> Roles:
    """The roles of columns by their usual names, given as `bare_name` gives them."""
    roles: Roles = {}
    for role, words in zip(ROLES, _SIDES, strict=False):
        if (at := _find_end(words, names)) is not None:
            roles[role] = at
    if not has_ends(roles):
        for first, second in (pair.split("/") for pair in _PAIRS.split()):
            if first in names and second in names:
                roles = {"source": names.index(first), "target": names.index(second)}
                break
    for role, usual in _NAMES.items():
        found = [names.index(name) for name in usual.split() if name in names]
        if role in _UNITS:
            found += [
                at
                for at, name in enumerate(names)
                if _UNITS[role].fullmatch(name) and not name.endswith(("date", "type", "code"))
            ]
        if found:
            roles[role] = found[0]
    if "date" in names and "time" in names:
        roles["time"], roles[TIME_OF_DAY] = names.index("date"), names.index("time")
    return roles


def describe(roles: Roles, header: Sequence[str] | None) -> str:
    return ", ".join(
        f"{role}={header[at] if header and at < len(header) else f'column {at + 1}'}"
        for role, at in sorted(roles.items(), key=lambda item: item[1])
        if role != CURRENCY
    )


def _find_end(words: Sequence[str], names: Sequence[str]) -> int | None:
    for pattern in ("{}", "{}" + _AFFIXES, _AFFIXES + "{}"):
        for word in words:
            for at, name in enumerate(names):
                if word in name and re.fullmatch(pattern.format(word), name):
                    return at
    return None


def _role_called(word: str) -> str | None:
    if word.startswith(ATTRIBUTE) and word != ATTRIBUTE:
        return word
    return next(iter(usual_roles([bare_name(word)])), None)


def _find(column: str, header: Sequence[str]) -> int | None:
    if column and column in header:
        return header.index(column)
    wanted = bare_name(column)
    return next(
        (at for at, name in enumerate(header) if wanted and bare_name(name) == wanted), None
    )
