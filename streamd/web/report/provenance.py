"""What a colleague needs to get the same alert: the rule, the input and the settings."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import msgspec

from connectors.wording import counted, moment
from streamd.alerts.rules.table import RULES
from streamd.config import Config
from streamd.findings.records import Alert
from streamd.state.position import settings_of
from streamd.web.context import RequestContext
from streamd.web.markup import Content, tag
from streamd.web.report.document import table
from streamd.web.subgraph import Subgraph

# Where a file lies changes no result; what it holds has a fingerprint of its own.
_PATHS = ("watch.lists", "watch.tags", "watch.own", "input.rates")


def rule_applied(context: RequestContext, alert: Alert) -> Content:
    """What the alert's rule looks for, and its settings as they are now."""
    rule = next((rule for rule in RULES if rule.name == alert.name), None)
    purpose = (inspect.getdoc(inspect.getmodule(rule)) or "" if rule else "").partition("\n")[0]
    settings = settings_of(context.engine.config)
    tables = f"rules.{alert.name}.", f"rules.custom.{alert.name}."
    own = {key: value for key, value in settings.items() if key.startswith(tables)}
    return tag("p", tag("code", alert.name), f": {purpose}" if purpose else ""), _settings(own)


def provenance(context: RequestContext, case: Subgraph) -> Content:
    """Fingerprints of the input, the settings, the watchlists and the case's own transfers."""
    engine, inputs = context.engine, context.inputs
    summary, settings = engine.summary(), {**settings_of(engine.config), **inputs.settings}
    for key in _PATHS:
        settings.pop(key, None)
    defaults = settings_of(Config())
    changed = {key: value for key, value in settings.items() if defaults.get(key) != value}
    listed = sorted((it.address, it.label, it.category, it.abuse) for it in engine.tags)
    read = counted(summary.events, "record")
    if summary.first_time is not None and summary.watermark is not None:
        read += f", {moment(summary.first_time)} to {moment(summary.watermark)}"
    files = [
        ("Input file", f"{file.name}, {counted(file.size, 'byte')}", _code(file.sha256))
        for file in inputs.files
    ]
    rows: list[tuple[Content, ...]] = [
        ("Program", f"streamd {version('streamd')}", ""),
        ("Input", f"{context.stream().source}: {read}", "" if files else "a stream has none"),
        *files,
        ("Settings", "all that results depend on", _digest(settings)),
        ("Watchlists", f"{counted(len(listed), 'tag')}, without labels made here", _digest(listed)),
        ("Transfers", f"the {len(case.transfers):,} of this {case.kind}", _digest(case.transfers)),
    ]
    return (
        table(("What", "Which", "SHA-256"), rows),
        tag("p", "Settings that differ from the defaults:" if changed else "", class_="note"),
        _settings(changed),
    )


def _settings(settings: Mapping[str, Any]) -> Content:
    lines = (f"{key} = {msgspec.json.encode(value).decode()}" for key, value in settings.items())
    return tag("ul", (tag("li", _code(line)) for line in lines), class_="settings")


def _digest(value: object) -> Content:
    return _code(hashlib.sha256(msgspec.json.encode(value, order="sorted")).hexdigest())


def _code(text: str) -> Content:
    return tag("code", text, class_="whole")
