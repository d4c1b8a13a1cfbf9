"""Checking a plan against the values of its first rows, and warning of what stays in doubt.

In a file the values may change the plan. In a stream of messages they only raise warnings, since
what a message means must not depend on those that happened to arrive with it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from msgspec.structs import replace as changed

from connectors.errors import InputError
from connectors.formats import statuses
from connectors.formats.context import InputContext
from connectors.formats.currencies import FRACTIONS, unit_in
from connectors.formats.ledgers import values
from connectors.formats.ledgers.plan import OUTER, Plan
from connectors.formats.ledgers.values import Values
from connectors.formats.problems import quoted
from connectors.formats.roles import (
    AMOUNTS,
    STATUSES,
    bare_name,
    is_valuation,
    named_like,
    named_like_money,
    stated_scale,
    words_of,
)
from connectors.wording import printable

SAMPLE_ROWS = 1000

_NUMBERED = "column "  # before the number of a column that has no name
_ASSETS = ("asset", "symbol", "asset_in", "issuer")
# Columns that are known to be about something else, whatever their values look like.
_UNRELATED = re.compile(
    "fee|gas|price|balance|rate$|nonce|block|height|slot|index|idx|position|confirmations|version"
    "|time|date|year|month|day|hour|step|label|tag|name|memo|note|comment|description|method|format"
    "|channel|type|category|class|group|country|bank|branch|city|location|region|direction|chain"
    "|network|fraud|launder|sar$|flag|illicit|suspicious|spam|scam|alert|risk|score|contract$|id$"
    "|count$|parent|^unnamed|^from|^to(?![kt])|from$|to$|sender|receiver|^attribute|^[0-9]*$"
)
_OTHER_TIMES = re.compile("birth|dob|open|expir|updat|modif|since")
_OTHER_ASSETS = re.compile("fee|gas|chain|network|quote|fiat|price")
_ALIKE = {"weight": ("weight", "amount_out"), "asset": ("asset", "symbol")}


def reviewed(
    plan: Plan, sample: Sequence[Values], context: InputContext, *, may_stop: bool = True
) -> Plan:
    """The plan to read by. Each column that may matter and is not used gets a warning.

    `sample` has, for each column, its first values that are not empty. If it `may_stop`, it raises
    `InputError` for a file whose rows would count as 1 beside a column that looks like money.
    """
    named = plan
    if not plan.header:
        if len(sample) <= len(plan.roles) or context.columns.listed:
            return plan
        header = [f"{_NUMBERED}{at + 1}" for at in range(len(sample))]
        given = (role for role, _ in context.columns.named)
        named = replace(plan, header=header, settled=frozenset((*plan.roles, *given)))
    review = _Review(named, sample, context, may_stop)
    review.time()
    review.id()
    review.status()
    review.amount()
    review.asset()
    review.decimals()
    return replace(plan, roles=review.roles, profile=review.profile)


class _Review:
    def __init__(
        self, plan: Plan, sample: Sequence[Values], context: InputContext, may_stop: bool
    ) -> None:
        self.roles, self.profile = dict(plan.roles), plan.profile
        self._header, self._settled = list(plan.header or ()), plan.settled
        self._names = ["" if n.startswith(OUTER) else bare_name(n) for n in self._header]
        self._sample, self._context = sample, context
        self._adapts = not context.streaming
        self._may_stop = may_stop and self._adapts
        self._doubted: set[int] = set()
        self._is_whole = False  # whether another column shows the amount in a smaller unit

    def time(self) -> None:
        if "time" not in self.roles and "time" not in self._settled and self._adapts:
            found = self._by_values(values.are_moments, unless=_OTHER_TIMES)
            self.roles |= {"time": found[0]} if len(found) == 1 else {}

    def id(self) -> None:
        """An id that many transactions share would make their equal payments pass for one."""
        roles = self.roles
        if "id" not in roles or "transaction" not in roles or "id" in self._settled:
            return
        if self._kinds(roles["id"]) < self._kinds(roles["transaction"]):
            name = self._header[roles["id"]]
            if self._adapts:
                del roles["id"]
            elif self._sample[roles["id"]]:
                self._context.warn(
                    f"several transactions have one {quoted(name)}, so their equal transfers count "
                    f"once; settle it with --columns id= or {_argument('id', name)}"
                )

    def status(self) -> None:
        if "status" in self._settled:
            return
        roles, sample = self.roles, self._sample
        worded = self._by_values(statuses.are_statuses, unless=None)
        if self._adapts:
            at = roles.get("status")
            if at is not None and sample[at] and not statuses.are_clear(sample[at]):
                unknown = all(statuses.verdict(value) is None for value in sample[at])
                if unknown and "status" not in self._names[at]:
                    del roles["status"]
                    if self._names[at] == "state" and max(map(len, sample[at])) == 2:
                        self._doubted.add(at)  # of a country
                elif worded:
                    del roles["status"]
            for role in ("status", "outcome"):
                roles |= {role: worded.pop(0)} if worded and role not in roles else {}
        others = [*self._unused("status"), *self._unused("error"), *worded]
        if roles.keys().isdisjoint(STATUSES):
            others += self._by_values(statuses.are_flags)
            others += [
                at for at in self._by_values(values.are_exit_codes) if "code" in self._names[at]
            ]
        for at in dict.fromkeys(others):
            role = "error" if at in self._unused("error") else "status"
            used = [self._failures(roles[each], each) for each in STATUSES if each in roles]
            if role not in self._settled and self._failures(at, role) > max(used, default=0):
                self._warn(at, "a status", role)

    def amount(self) -> None:
        used = self._amount_column()
        if used is None:
            return None if "weight" in self._settled else self._find_amount()
        name = self._header[used]
        if is_valuation(name) and "weight" not in self._settled:
            for at in self._by_values(values.are_numbers):
                self._warn(at, f"an amount, beside {quoted(name)},", "weight")
        for at in filter(self._is_free, named_like_money(self._header)):
            other, shifts = self._header[at], values.shifts(self._sample[used], self._sample[at])
            if is_valuation(other) > is_valuation(name):
                continue
            if stated_scale(other) == "smallest" or (shifts and self._adapts and max(shifts) > 0):
                self._is_whole = stated_scale(name) != "smallest"
            elif shifts == {0} or stated_scale(name) == "whole" or "weight" in self._settled:
                continue
            elif self._sample[at]:
                self._warn(at, f"an amount, beside {quoted(name)},", "weight")
        return None

    def asset(self) -> None:
        roles, names = self.roles, self._names
        guessed_id = "token_id" in roles and "token_id" not in self._settled
        if "asset" not in roles and "asset" not in self._settled:
            if "index" in roles and "address" in names and self._is_free(names.index("address")):
                roles["asset"] = names.index("address")  # of the contract that wrote the log
            elif guessed_id and self._amount_column() is not None:
                roles["asset"] = roles.pop("token_id")  # with no contract beside it
        if self._take_unit_from_name() or "asset" in self._settled:
            return
        found = self._by_values(values.are_currencies, unless=_OTHER_ASSETS)
        if not self._has_asset() and len(found) == 1 and self._adapts:
            roles["symbol"] = found.pop()
        others = [at for at in self._unused("asset") if self._sample[at]]
        alike = self._by_values(values.are_assets)
        if not self._has_asset():
            others += [*self._unused("symbol"), *found, *alike]
        else:
            kinds = max(self._kinds(roles[role]) for role in _ASSETS if role in roles)
            rivals = [*self._unused("symbol"), *found]
            rivals += [at for at in alike if values.are_contracts(self._sample[at])]
            others += [at for at in rivals if "asset" not in roles and self._kinds(at) > kinds]
        for at in dict.fromkeys(others):
            self._warn(at, "an asset", "asset")

    def decimals(self) -> None:
        roles, used = self.roles, self._amount_column()
        guessed = "decimals" not in self._settled
        name = "" if used is None else self._header[used]
        scale = "whole" if self._is_whole or is_valuation(name) else stated_scale(name)
        if guessed and (used is None or "whole" in (scale, self.profile.amounts)):
            roles.pop("decimals", None)
        amounts = [
            value for role in AMOUNTS if role in roles for value in self._sample[roles[role]]
        ]
        fractional, at = values.have_fractions(amounts), roles.get("decimals")
        if guessed and at is not None:
            fractional = fractional or values.are_written_to(amounts, self._sample[at])
            if fractional and self._adapts:
                del roles["decimals"]
                self._warn(at, "decimals", "decimals", f", as {quoted(name)} has fractions already")
            elif scale == "auto" and values.are_tiny(amounts, self._sample[at]):
                self._context.warn(
                    f"{quoted(name)} is divided by the decimals in {quoted(self._header[at])}, "
                    f"which leaves only tiny amounts; {self._options(at, 'decimals')}"
                )
        elif (
            guessed and amounts and not fractional and "whole" not in (scale, self.profile.amounts)
        ):
            self._doubt_whole_units(name, amounts)
        if self.profile.name and "decimals" not in roles and self._adapts and "asset" not in roles:
            self._doubt_profile(name, [amount for amount in amounts if amount.strip("0x")])
        if "decimals" not in roles and self.profile.amounts == "auto":
            whole = fractional and self._adapts and not self.profile.decimals
            self.profile = changed(self.profile, amounts="whole" if whole else scale)

    def _find_amount(self) -> None:
        numeric = self._by_values(values.are_numbers)
        money = [at for at in numeric if values.have_fractions(self._sample[at])]
        telling = {"asset", "symbol", "decimals", *STATUSES}
        is_ledger = "token_id" not in self.roles and not telling.isdisjoint(self.roles)
        if len(money) == 1 and self._adapts and is_ledger:
            self.roles["weight"] = money[0]
            self._context.warn(
                f"the column {quoted(self._header[money[0]])} is taken for the amount by its "
                f"values; {self._options(money[0], 'weight')}"
            )
            return
        numeric += [at for at in self._by_values(values.are_numbers, None) if self._is_price(at)]
        if numeric and self._may_stop and self.roles.keys().isdisjoint(("token_id", "op")):
            at = (money or numeric)[0]
            raise InputError(
                printable(
                    f"{self._context.name}: the column {quoted(self._header[at])} looks like an "
                    f"amount; read it with --columns {_argument('weight', self._header[at])}, or "
                    "count each row as 1 with --columns weight="
                )
            )
        for at in numeric:
            self._warn(at, "an amount", "weight", ", so each row counts as 1")
        if is_ledger and not numeric:
            self._context.warn(
                "no column looks like an amount, so each row counts as 1; name it with --columns "
                "weight=COLUMN, or say that there is none with --columns weight="
            )

    def _doubt_whole_units(self, name: str, amounts: Values) -> None:
        money = named_like_money(self._header)
        found = [at for at in self._by_values(values.are_decimals) if at not in money]
        for at in found:
            self._warn(at, "decimals", "decimals")
        huge = sum(len(value) > 15 for value in amounts) > len(amounts) / 4
        told = self.profile.decimals or self.profile.amounts != "auto" or self._context.tokens
        unitless = "symbol" not in self.roles and not self.profile.unit
        if (huge or stated_scale(name) == "smallest") and not (found or told or unitless):
            self._context.warn(
                f"the amounts in {quoted(name)} look like counts of the smallest unit; name their "
                "decimals with --columns decimals=COLUMN or in input.tokens, or say that there are "
                "none with --columns decimals="
            )

    def _doubt_profile(self, name: str, amounts: Values) -> None:
        if self.profile.decimals == 18 and len(amounts) > 2 and max(map(len, amounts)) < 8:
            self._context.warn(
                f"{quoted(name)} is read as wei, by the profile {self.profile.name}, which leaves "
                f"only tiny amounts; or else use --columns {_argument('weight', name)}"
            )

    def _take_unit_from_name(self) -> bool:
        """Whether the amount's name, as in `Value (USD)`, tells the asset of every row."""
        used, roles = self._amount_column(), self.roles
        if used is None or self.profile.unit:
            return False
        unit, fraction = unit_in(words_of(self._header[used]))
        if fraction and "decimals" not in roles and (unit or self._has_asset()):
            coin, decimals = FRACTIONS[fraction]
            only_coin = "asset" in roles and "symbol" not in roles  # tokens have their own decimals
            self.profile = changed(self.profile, unit=unit or coin * only_coin, decimals=decimals)
        elif unit or (fraction and "decimals" not in roles):
            self.profile = changed(self.profile, unit=unit or fraction)
        if not unit or "asset" in self._settled:
            return False
        for at in [roles.pop(role) for role in _ASSETS if role in roles][:1]:
            if {value.upper() for value in self._sample[at]} - {unit}:
                self._warn(at, "an asset", "asset", f", as the amounts are all in {unit}")
        return True

    def _amount_column(self) -> int | None:
        return self.roles.get("weight", self.roles.get("amount_out", self.roles.get("amount_in")))

    def _has_asset(self) -> bool:
        return "asset" in self.roles or "symbol" in self.roles

    def _is_price(self, at: int) -> bool:
        return "price" in self._names[at] and "gas" not in self._names[at]

    def _is_free(self, at: int) -> bool:
        return at not in self.roles.values() and bool(self._names[at])

    def _unused(self, role: str) -> list[int]:
        return [at for at in named_like(role, self._names) if self._is_free(at)]

    def _by_values(
        self, test: Callable[[Values], bool], unless: re.Pattern[str] | None = _UNRELATED
    ) -> list[int]:
        """The unused columns whose values pass the test, `unless` their names match."""
        return [
            at
            for at, sample in enumerate(self._sample)
            if sample and self._is_free(at) and not (unless and unless.search(self._names[at]))
            if test(sample)
        ]

    def _kinds(self, at: int) -> int:
        return len({value.casefold() for value in self._sample[at]})

    def _failures(self, at: int, role: str) -> int:
        return sum(statuses.verdict(value, role) is not True for value in self._sample[at])

    def _warn(self, at: int, what: str, role: str, effect: str = "") -> None:
        if at in self._doubted:
            return
        self._doubted.add(at)
        self._context.warn(
            f"the column {quoted(self._header[at])} looks like {what} and is not used{effect}; "
            f"{self._options(at, role)}"
        )

    def _options(self, at: int, role: str) -> str:
        """The option that uses the column, and the one that confirms what is done now."""
        now = next((each for each in _ALIKE.get(role, (role,)) if each in self.roles), role)
        other = self._header[self.roles[now]] if self.roles.get(now, at) != at else ""
        kept = _argument(role if role == "asset" else now, other)
        if now == "amount_out" and "amount_in" in self.roles:
            kept += "," + _argument("amount_in", self._header[self.roles["amount_in"]])
        return f"settle it with --columns {_argument(role, self._header[at])} or {kept}"


def _argument(role: str, column: str) -> str:
    column = column.removeprefix(_NUMBERED)
    return f"{role}={column}" if re.fullmatch(r"[\w.]*", column) else f"'{role}={column}'"
