"""Checking a plan against the values of its first rows, and warning of what stays in doubt.

In a file the values may change the plan. In a stream of messages they only raise warnings, since
what a message means must not depend on those that happened to arrive with it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from msgspec.structs import replace as changed

from connectors.formats.amounts import readings
from connectors.formats.context import InputContext
from connectors.formats.ledgers import statuses
from connectors.formats.ledgers.currencies import FRACTIONS, KNOWN, unit_in
from connectors.formats.ledgers.plan import OUTER, Plan
from connectors.formats.ledgers.roles import (
    AMOUNTS,
    bare_name,
    is_valuation,
    named_like,
    named_like_money,
    stated_scale,
    words_of,
)
from connectors.formats.problems import quoted

SAMPLE_ROWS = 1000
Sample = Sequence[Sequence[str]]  # for each column, its first values that are not empty

_ASSETS = ("asset", "symbol", "asset_in", "issuer")
# Columns that are known to be about something else, whatever their values look like.
_UNRELATED = re.compile(
    "fee|gas|price|balance|rate$|nonce|block|height|slot|index|idx|position|confirmations|version"
    "|time|date|year|month|day|hour|step|label|tag|name|memo|note|comment|description|method|format"
    "|channel|type|category|class|group|country|bank|branch|city|location|region|direction|chain"
    "|network|fraud|launder|sar$|flag|illicit|suspicious|spam|scam|alert|risk|score|contract$|id$"
    "|count$|parent|^unnamed|^from|^to(?!k|t)|sender|receiver|^attribute|^[0-9]*$"
)
_TICKER = re.compile("[A-Z][A-Z0-9]{1,5}")
_CONTRACT = re.compile(r"(?:0x|\\x)[0-9a-fA-F]{40}|[1-9A-HJ-NP-Za-km-z]{32,44}")
_USUAL_DECIMALS = {str(n) for n in (0, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 18, 24)}


def reviewed(plan: Plan, sample: Sample, context: InputContext) -> Plan:
    """The plan to read by. Each column that may matter and is not used gets a warning."""
    if not plan.header:
        return plan
    review = _Review(plan, sample, context)
    review.status()
    review.amount()
    review.asset()
    review.decimals()
    return replace(plan, roles=review.roles, profile=review.profile)


class _Review:
    def __init__(self, plan: Plan, sample: Sample, context: InputContext) -> None:
        self.roles, self.profile = dict(plan.roles), plan.profile
        self._header, self._settled = list(plan.header or ()), plan.settled
        self._names = ["" if n.startswith(OUTER) else bare_name(n) for n in self._header]
        self._sample, self._context = sample, context
        self._adapts = not context.streaming

    def status(self) -> None:
        if "status" in self._settled:
            return
        roles, at = self.roles, self.roles.get("status")
        if at is not None and self._adapts and "status" not in self._names[at]:
            values = self._sample[at]
            if values and all(statuses.verdict(value) is None for value in values):
                del roles["status"]  # a state may be Ohio, and a result anything
                self._warn(at, "a status", "status")
        others = [*self._unused("status"), *self._unused("error")]
        for at in self._by_values(statuses.are_statuses):
            if "status" not in roles and self._adapts:
                roles["status"] = at
            else:
                others.append(at)
        if "status" not in roles and "error" not in roles:
            others += self._by_values(statuses.are_flags)
        for at in dict.fromkeys(others):
            if self._adapts and self._agrees(at):
                continue
            self._warn(at, "a status", "error" if at in self._unused("error") else "status")

    def amount(self) -> None:
        if "weight" in self._settled:
            return
        roles, used = self.roles, self._amount_column()
        named = [at for at in named_like_money(self._header) if self._is_free(at)]
        if used is not None:
            name = self._header[used]
            for at in named:
                other = self._header[at]
                restated = {stated_scale(name), stated_scale(other)} != {stated_scale(name)}
                if not restated and is_valuation(other) <= is_valuation(name) and self._sample[at]:
                    self._warn(at, f"an amount, beside {quoted(name)},", "weight")
            return
        numeric = self._by_values(lambda values: all(map(readings, values)))
        money = [at for at in numeric if _has_fractions(self._sample[at])]
        if len(money) == 1 and self._adapts and self._is_ledger():
            roles["weight"] = money[0]
            self._context.warn(
                f"the column {quoted(self._header[money[0]])} is taken for the amount by its values"
                f"; {self._options(money[0], 'weight')}"
            )
            return
        for at in numeric:
            self._warn(at, "an amount", "weight", ", so each row counts as 1")
        if not numeric and self._is_ledger():
            self._context.warn(
                "no column looks like an amount, so each row counts as 1; name it with --columns "
                "weight=COLUMN, or say that there is none with --columns weight="
            )

    def asset(self) -> None:
        roles = self.roles
        if "token_id" in roles and "token_id" not in self._settled and "asset" not in roles:
            roles["asset"] = roles.pop("token_id")  # with no contract beside it, it is the token
        if self._take_unit_from_name() or "asset" in self._settled:
            return
        found = self._by_values(lambda values: {v.upper() for v in values} <= KNOWN, any_name=True)
        found = [at for at in found if not re.search("fee|gas|chain|network", self._names[at])]
        if not self._has_asset() and len(found) == 1 and self._adapts:
            roles["symbol"] = found.pop()
        others = self._unused("asset")
        if not self._has_asset():
            others += [*self._unused("symbol"), *found, *self._by_values(_are_assets)]
        elif "asset" not in roles:
            others += [at for at in self._unused("symbol") if self._divides(at, roles["symbol"])]
            others += self._by_values(lambda v: _are_assets(v) and _CONTRACT.fullmatch(v[0]))
        for at in dict.fromkeys(others):
            self._warn(at, "an asset", "asset")

    def decimals(self) -> None:
        roles, used = self.roles, self._amount_column()
        if used is None or self.profile.amounts == "whole":
            if "decimals" not in self._settled:
                roles.pop("decimals", None)
            return
        name, at = self._header[used], roles.get("decimals")
        values = [value for role in AMOUNTS if role in roles for value in self._sample[roles[role]]]
        guessed = at is not None and "decimals" not in self._settled
        if guessed and (stated_scale(name) == "whole" or is_valuation(name)):
            del roles["decimals"]
        elif at is not None and guessed and _has_fractions(values) and self._adapts:
            del roles["decimals"]
            self._warn(at, "decimals", "decimals", f", as {quoted(name)} has fractions already")
        elif at is not None and guessed and _are_tiny(values, self._sample[at]):
            self._context.warn(
                f"{quoted(name)} is divided by the decimals in {quoted(self._header[at])}, which "
                f"leaves only tiny amounts; {self._options(at, 'decimals')}"
            )
        elif at is None and "decimals" not in self._settled and not _has_fractions(values):
            self._doubt_whole_units(name, values)
        if "decimals" not in roles and self.profile.amounts == "auto":
            whole = _has_fractions(values) and self._adapts and not self.profile.decimals
            self.profile = changed(self.profile, amounts="whole" if whole else stated_scale(name))

    def _doubt_whole_units(self, name: str, values: Sequence[str]) -> None:
        def are_decimals(texts: Sequence[str]) -> bool:
            return set(texts) <= _USUAL_DECIMALS and not {"6", "8", "9", "18"}.isdisjoint(texts)

        found = self._by_values(are_decimals)
        for at in found:
            self._warn(at, "decimals", "decimals")
        huge = sum(len(value) > 15 for value in values) > len(values) / 2
        told = self.profile.decimals or self.profile.amounts != "auto" or self._context.tokens
        if huge and "symbol" in self.roles and not (found or told or stated_scale(name) != "auto"):
            self._context.warn(
                f"the amounts in {quoted(name)} look like counts of the smallest unit; name their "
                "decimals with --columns decimals=COLUMN or in input.tokens, or say that there are "
                "none with --columns decimals="
            )

    def _take_unit_from_name(self) -> bool:
        """Whether the amount's name, as in `Value (USD)`, tells the asset of every row."""
        used, roles = self._amount_column(), self.roles
        if used is None or self.profile.unit:
            return False
        unit, fraction = unit_in(words_of(self._header[used]))
        if fraction and (unit or self._has_asset()):
            self.profile = changed(self.profile, unit=unit, decimals=FRACTIONS[fraction][1])
        elif fraction or unit:
            self.profile = changed(self.profile, unit=unit or fraction)
        if not unit or "asset" in self._settled:
            return False
        for at in [roles.pop(role) for role in _ASSETS if role in roles][:1]:
            if {value.upper() for value in self._sample[at]} != {unit}:
                self._warn(at, "an asset", "asset", f", as the amounts are all in {unit}")
        return True

    def _amount_column(self) -> int | None:
        return self.roles.get("weight", self.roles.get("amount_out", self.roles.get("amount_in")))

    def _has_asset(self) -> bool:
        return "asset" in self.roles or "symbol" in self.roles

    def _is_ledger(self) -> bool:
        telling = {"asset", "symbol", "status", "error", "decimals"}
        return "token_id" not in self.roles and not telling.isdisjoint(self.roles)

    def _is_free(self, at: int) -> bool:
        return at not in self.roles.values() and bool(self._names[at])

    def _unused(self, role: str) -> list[int]:
        return [at for at in named_like(role, self._names) if self._is_free(at)]

    def _by_values(
        self, test: Callable[[Sequence[str]], object], *, any_name: bool = False
    ) -> list[int]:
        return [
            at
            for at, values in enumerate(self._sample)
            if values
            and self._is_free(at)
            and (
                any_name or test is statuses.are_statuses or not _UNRELATED.search(self._names[at])
            )
            and test(values)
        ]

    def _agrees(self, at: int) -> bool:
        """Whether a further status column marks no more failures than those in use."""
        marked = (
            sum(statuses.verdict(value, role) is not True for value in self._sample[column])
            for role, column in self._status_columns(at)
        )
        own, *used = marked
        return bool(used) and own <= max(used)

    def _status_columns(self, at: int) -> Iterator[tuple[str, int]]:
        yield "error" if at in self._unused("error") else "status", at
        yield from ((role, self.roles[role]) for role in ("status", "error") if role in self.roles)

    def _divides(self, at: int, used: int) -> bool:
        """Whether a column tells apart rows that the one in use would put together."""
        return len(set(self._sample[at])) > len(set(self._sample[used]))

    def _warn(self, at: int, what: str, role: str, effect: str = "") -> None:
        self._context.warn(
            f"the column {quoted(self._header[at])} looks like {what} and is not used{effect}; "
            f"{self._options(at, role)}"
        )

    def _options(self, at: int, role: str) -> str:
        name = self._header[at]
        other = self._header[self.roles[role]] if self.roles.get(role, at) != at else ""
        return f"settle it with --columns {_argument(role, name)} or {_argument(role, other)}"


def _argument(role: str, column: str) -> str:
    return f"{role}={column}" if re.fullmatch(r"[\w.]*", column) else f"'{role}={column}'"


def _has_fractions(values: Sequence[str]) -> bool:
    found = (readings(value).values() for value in values if not value.isdecimal())
    return any(numbers and all(number % 1 for number in numbers) for numbers in found)


def _are_tiny(amounts: Sequence[str], decimals: Sequence[str]) -> bool:
    """Whether amounts are too short to be in a smallest unit of so many decimals."""
    fewest = min(
        (int(value) for value in decimals if value[:2].isdecimal() and len(value) < 3), default=0
    )
    return bool(amounts) and fewest > 2 and max(map(len, amounts)) <= fewest - 2


def _are_assets(values: Sequence[str]) -> bool:
    """A few tickers or contracts, which repeat."""
    distinct = set(values)
    alike = all(map(_TICKER.fullmatch, distinct)) or all(map(_CONTRACT.fullmatch, distinct))
    return alike and 1 < len(distinct) <= max(len(values) // 2, 4)
