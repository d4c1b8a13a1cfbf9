"""All that another package needs to add a detector, a rule or a sink. See docs/plugins.md."""

from connectors.section import Section
from connectors.sinks.sink import BaseSinkSettings, Sink
from streamd.alerts.rules.rule import Rule, RuleSection
from streamd.detectors.detector import Detector, Proposal
from streamd.findings.records import Community, Transfer

__all__ = [
    "BaseSinkSettings",
    "Community",
    "Detector",
    "Proposal",
    "Rule",
    "RuleSection",
    "Section",
    "Sink",
    "Transfer",
]
