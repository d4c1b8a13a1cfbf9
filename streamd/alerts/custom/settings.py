"""A rule of the user's own, as a table of the config."""

import re
from collections.abc import Iterable, Mapping
from typing import Literal

from connectors.duration import Duration
from connectors.section import NotNegative, Positive, PositiveCount, Share, duration
from streamd.alerts.rules.rule import RuleSection
from streamd.alerts.rules.table import taken_names
from streamd.tracing.categories import concept

_NAME = re.compile("[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_MAX_RULES = 256  # each is numbered in one byte
_MAX_CATEGORIES = 64  # in all rules together: each is a bit of one word

# The settings that decide which transfers a rule has counted, and under whose name.
_SELECTING = (
    *("min_amount", "max_amount", "assets", "source_categories", "target_categories", "own"),
    *("dormant", "unseen_is_dormant", "skip_services", "by"),
)


class CustomSettings(RuleSection, frozen=True):
    """A `[rules.custom.NAME]` table. Amounts are in the unit of each asset that it counts."""

    # Which transfers count.
    min_amount: NotNegative = 0.0  # 0 leaves out only dust
    max_amount: Positive | None = None  # excluded
    assets: tuple[str, ...] = ()  # symbols or contracts; empty is all but unknown tokens
    source_categories: tuple[str, ...] = ()
    target_categories: tuple[str, ...] = ()
    own: bool | Literal["source", "target"] = False  # the end that is ours; true: the one in `by`
    dormant: Duration | None = None  # the payer has had no transfer for this long
    unseen_is_dormant: bool = False  # so has one never seen, once the input is that long
    skip_services: bool = False  # the address in `by` is no tagged or likely service

    # How they are grouped.
    by: Literal["target", "source", "pair", "customer"] = "target"
    within: Duration = duration("24h")

    # When it fires.
    min_count: PositiveCount = 1
    min_total: NotNegative = 0.0
    min_counterparties: PositiveCount = 1
    min_passed_on: Share = 0.0  # what it paid and what it received are each this share of the other

    # What it may remember.
    max_transfers: PositiveCount = 1_000_000
    max_addresses: PositiveCount = 5_000_000  # for `dormant`

    def __post_init__(self) -> None:
        if self.max_amount is not None and self.max_amount <= self.min_amount:
            raise ValueError("max_amount is excluded, so it must be above min_amount")
        if not self.within > 0:
            raise ValueError("within must be longer than zero")
        if self.dormant is not None and not 0 < self.dormant < float("inf"):
            raise ValueError("dormant must be finite and longer than zero")
        if self.unseen_is_dormant and self.dormant is None:
            raise ValueError("unseen_is_dormant needs dormant")
        if self.by == "pair" and self.min_counterparties > 1:
            raise ValueError('a pair has one counterparty; use by = "source" or "target"')
        if self.min_passed_on and self.by != "source":
            raise ValueError('min_passed_on is about an address that pays: set by = "source"')
        if self.max_transfers < max(self.min_count, self.min_counterparties):
            raise ValueError("max_transfers is below min_count or min_counterparties")
        if self.enabled and not self._has_condition:
            raise ValueError(
                "it would alert on every transfer; give it a condition, such as min_amount"
            )

    @property
    def _has_condition(self) -> bool:
        amounts = self.min_amount, self.max_amount, self.min_total, self.min_passed_on
        ends = self.source_categories, self.target_categories, self.own, self.dormant
        is_repeated = max(self.min_count, self.min_counterparties) > 1
        return any((*amounts, *ends, self.assets, is_repeated, self.by == "customer"))

    @property
    def own_end(self) -> Literal["", "source", "target", "either"]:
        """The end of a transfer that must be ours. A customer's payments in and out never add."""
        if isinstance(self.own, str):
            return self.own
        if self.by == "customer":
            return "target"
        return "" if not self.own else "either" if self.by == "pair" else self.by

    @property
    def is_about_payer(self) -> bool:
        """Whether its alerts' node is the source of the transfers, and not their target."""
        return self.own_end == "source" if self.by == "customer" else self.by != "target"

    @property
    def selection(self) -> str:
        """Equal for two tables that count the same transfers in the same groups."""
        return repr([bool(self.min_passed_on), *(getattr(self, name) for name in _SELECTING)])


def categories_named(rules: Iterable[CustomSettings]) -> list[str]:
    named = (name for it in rules for name in (*it.source_categories, *it.target_categories))
    return sorted(set(map(concept, named)))


def check_together(rules: Mapping[str, CustomSettings]) -> None:
    """Raise `ValueError` for what no single table shows."""
    for name in rules:
        if not _NAME.fullmatch(name):
            raise ValueError(f'"{name}" cannot name a rule: use up to 64 letters, digits, _ and -')
        if name in taken_names():
            raise ValueError(f'the name "{name}" is taken; give rules.custom.{name} another')
    if len(rules) > _MAX_RULES:
        raise ValueError(f"there are over {_MAX_RULES} custom rules")
    if len(categories_named(rules.values())) > _MAX_CATEGORIES:
        raise ValueError(f"the custom rules name over {_MAX_CATEGORIES} categories in all")
