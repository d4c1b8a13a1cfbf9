"""What alerting depends on."""

from collections.abc import Mapping
from dataclasses import dataclass

from streamd.alerts.rules.rule import RuleSection
from streamd.tracing.settings import WatchSettings


@dataclass(frozen=True)
class AlertSettings:
    rules: Mapping[str, RuleSection]  # by the name of their rule
    watch: WatchSettings
