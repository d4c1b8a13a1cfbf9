"""What alerting depends on."""

from collections.abc import Mapping
from dataclasses import dataclass

from streamd.alerts.rules.rule import RuleSection
from streamd.alerts.rules.table import rule_names
from streamd.tracing.settings import WatchSettings


@dataclass(frozen=True)
class AlertSettings:
    rules: Mapping[str, RuleSection]  # by the name of their rule
    watch: WatchSettings


RULE_NAMES = rule_names()
