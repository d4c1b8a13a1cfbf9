"""Settings from a TOML file, `STREAMD_*` variables and overrides, with every error by key."""

from __future__ import annotations

import difflib
import math
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from pathlib import Path
from typing import Any, get_type_hints

import msgspec

from connectors.duration import Duration
from connectors.errors import InputError
from connectors.section import Section
from streamd.alerts.custom.settings import CustomSettings
from streamd.config import Config

_PREFIX = "STREAMD_"
_CUSTOM = "rules.custom."


def load_config(
    path: str | Path | None = None,
    overrides: Mapping[str, object] | None = None,
    environment: Mapping[str, str] | None = None,
) -> Config:
    """Defaults, then the file, then `environment`, then `overrides` (keyed `walker.max_size`).

    Raises `InputError` with one line for each wrong key.
    """
    errors: list[str] = []
    tables = _read_toml(Path(path)) if path else {}
    types = dict(setting_types())
    names = _custom_rules(tables, overrides or {})
    for name in names:
        types |= setting_types(CustomSettings, f"{_CUSTOM}{name}.")
    given = dict(_flatten(tables, types))
    textual = {**_from_environment(environment or {}, types, errors), **(overrides or {})}
    values = {}
    for key, value in {**given, **textual}.items():
        if key not in types:
            errors.append(f"{key}: {_why_unknown(key, list(types))}")
            continue
        try:
            is_text = key in textual and isinstance(value, str)
            values[key] = (_from_text if is_text else _convert)(value, types[key])
        except msgspec.ValidationError as error:
            errors.append(f"{key}: {error}{_choices(types[key])}")
    if names:
        # A rule with a wrong key may lack what that key was meant to give.
        sound = [it for it in names if not any(e.startswith(f"{_CUSTOM}{it}.") for e in errors)]
        rules = {it: _build(CustomSettings, f"{_CUSTOM}{it}.", values, errors) for it in sound}
        values[_CUSTOM[:-1]] = {name: rule for name, rule in rules.items() if rule}
    config = _build(Config, "", values, errors)
    if errors:
        raise InputError("\n".join(f"{path}: {e}" if path and not textual else e for e in errors))
    return config


def setting_types(section: type[Section] = Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each setting's dotted name and type, apart from those of custom rules."""
    for name, annotation in _fields(section):
        if _is_section(annotation):
            yield from setting_types(annotation, f"{prefix}{name}.")
        elif f"{prefix}{name}." != _CUSTOM:
            yield prefix + name, annotation


def is_custom(key: str) -> bool:
    """Whether a dotted name is that of a custom rule's setting."""
    return key.startswith(_CUSTOM)


def _custom_rules(tables: Mapping[str, Any], overrides: Iterable[str]) -> list[str]:
    """The names of those that the file or the overrides speak of."""
    custom = tables["rules"].get("custom") if isinstance(tables.get("rules"), dict) else None
    names = []
    if isinstance(custom, dict):
        names = [name for name, table in custom.items() if isinstance(table, dict)]
        if not custom:
            del tables["rules"]["custom"]
    names += [key.split(".")[2] for key in overrides if is_custom(key) and key.count(".") > 2]
    return list(dict.fromkeys(names))


def _why_unknown(key: str, known: list[str]) -> str:
    if is_custom(f"{key}.") and key.count(".") < 3:
        return f"each custom rule is a table of its own, as in [{_CUSTOM}NAME]"
    if is_custom(key):  # the other rules' keys would be close too
        table, _, name = key.rpartition(".")
        close = difflib.get_close_matches(name, CustomSettings.__struct_fields__, n=1, cutoff=0.5)
        return "unknown setting" + (f"; did you mean {table}.{close[0]}?" if close else "")
    table, _, name = key.removeprefix("rules.").partition(".")
    is_near = difflib.get_close_matches(key, known, n=1, cutoff=0.8)
    if key.startswith("rules.") and name in CustomSettings.__struct_fields__ and not is_near:
        return f"unknown setting; a rule of your own is [{_CUSTOM}{table}]"
    return f"unknown setting{_suggestion(key, known)}"


def _fields(section: type[Section]) -> Iterator[tuple[str, Any]]:
    hints = get_type_hints(section, include_extras=True)
    return ((name, hints[name]) for name in section.__struct_fields__)


def _is_section(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Section)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text, as TOML must be; save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error


def _flatten(
    table: Mapping[str, Any], types: Mapping[str, Any], prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        key = prefix + name
        is_table = isinstance(value, dict) and key not in types
        if is_table and (value or any(known.startswith(f"{key}.") for known in types)):
            yield from _flatten(value, types, f"{key}.")
        else:
            yield key, value


def _from_environment(
    environment: Mapping[str, str], types: Mapping[str, Any], errors: list[str]
) -> dict[str, object]:
    keys = {_PREFIX + key.upper().replace(".", "_"): key for key in types}
    values: dict[str, object] = {}
    for name in sorted(name for name in environment if name.startswith(_PREFIX)):
        if name in keys:
            values[keys[name]] = environment[name]
        elif not _is_service_link(name):
            errors.append(f"{name}: unknown setting{_suggestion(name, list(keys))}")
    return values


def _is_service_link(name: str) -> bool:
    """Kubernetes sets these in every pod beside a service called streamd."""
    return name.startswith((f"{_PREFIX}SERVICE_", f"{_PREFIX}PORT"))


def _suggestion(key: str, known: list[str]) -> str:
    same_name = [other for other in known if other.endswith(f".{key.rpartition('.')[2]}")]
    close = difflib.get_close_matches(key, known, n=1, cutoff=0.8) or same_name
    return f"; did you mean {close[0]}?" if close else ""


def _choices(annotation: Any) -> str:
    info = msgspec.inspect.type_info(annotation)
    info = getattr(info, "item_type", info)
    if isinstance(info, msgspec.inspect.LiteralType):
        return f"; choose from {', '.join(map(str, info.values))}"
    return ""


def _convert(value: Any, annotation: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        raise msgspec.ValidationError("Expected a number, got nan")
    if isinstance(value, date) and annotation is str:  # TOML reads a bare date as one
        return value.isoformat()
    return msgspec.convert(value, annotation, dec_hook=lambda _, text: Duration.parse(text))


def _from_text(text: Any, annotation: Any) -> Any:
    """Read a flag or a variable: as it stands, as a TOML value, or as a comma-separated list."""
    items = [item.strip() for item in text.split(",") if item.strip()]
    readings = [text, _toml_value(text), items, [_toml_value(item) for item in items]]
    for reading in readings:
        try:
            return _convert(reading, annotation)
        except msgspec.ValidationError:
            continue
    is_list = isinstance(msgspec.inspect.type_info(annotation), msgspec.inspect.CollectionType)
    return _convert(readings[3 if is_list else 1], annotation)


def _toml_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _build(section: type[Section], prefix: str, values: dict[str, Any], errors: list[str]) -> Any:
    fields = {}
    for name, annotation in _fields(section):
        key = prefix + name
        if key in values:
            fields[name] = values[key]
        elif _is_section(annotation) and any(given.startswith(f"{key}.") for given in values):
            fields[name] = _build(annotation, f"{key}.", values, errors)
    try:
        return section(**fields)
    except ValueError as error:
        errors.append(f"{prefix[:-1]}: {error}" if prefix else str(error))
        return None if section is CustomSettings else section()
