"""What programs can see of streamd, as one line for each fact.

It uses only what a release shows, so it can describe any checkout:

    cd CHECKOUT && PYTHONPATH=. python PATH/TO/surface.py > surface.txt
"""

import csv
import inspect
import json
import re
import tempfile
from pathlib import Path

import msgspec.inspect
import networkx as nx
import typer.main
from typer.testing import CliRunner

import streamd
from streamd.cli.main import build_app
from tests.support.daemon import Daemon
from tests.support.environment import run_streamd
from tests.support.receiver import Receiver

# The members that docs/library.md promises. The others serve the daemon.
MEMBERS = {
    "Engine": ("ingest", "close_tick", "finish", "communities", "summary"),
    "EventBatch": ("of_edges",),
    "Graph": ("apply", "nodes", "edges", "transfers", "weight"),
}
PRINTING = (
    "edges",
    "centrality --details",
    "clusters",
    "communities --cycles",
    "communities --bridges 1",
    "trace --from thief",
    "trace --from thief --in-time",
    "trace --from thief --in-time --details",
)


def library():
    for name in streamd.__all__:
        export = getattr(streamd, name)
        yield f"export {name} from {export.__module__}"
        if name != "InputError":
            yield from _arguments(name, export)
        for member in MEMBERS.get(name, ()):
            if hasattr(export, member):
                yield f"export {name}.{member}"
            if callable(getattr(export, member, None)):
                yield from _arguments(f"{name}.{member}", getattr(export, member))
    engine, scores = (
        streamd.Engine(streamd.load_config()),
        streamd.path_centrality(nx.path_graph(3)),
    )
    for what, value, names in (
        ("Engine", engine, ("graph",)),
        ("Findings", engine.finish(), ("communities", "alerts", "rejects")),
        ("result", scores, ("truncated", "notes", "figures", "details")),
    ):
        yield from (f"attribute {what}.{name}" for name in names if hasattr(value, name))


def _arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        subject = f"argument {name}({each.name})"
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"argument {name}({'*' if each.kind == each.VAR_POSITIONAL else '**'})"
            continue
        if each.kind != each.KEYWORD_ONLY:
            yield f"{subject} at place {place}"
        if each.kind != each.POSITIONAL_ONLY:
            yield f"{subject} by keyword"
        if each.default is each.empty:
            yield f"required {subject}"
        elif isinstance(each.default, str | int | float | tuple | None):
            yield f"{subject} defaults to {each.default!r}"


def commands():
    group = typer.main.get_command(build_app())
    for name, command in {"streamd": group, **group.commands}.items():
        yield f"command {name}"
        for parameter in command.params:
            is_option = parameter.param_type_name == "option"
            for flag in parameter.opts if is_option else ["ARGUMENT"]:
                subject = f"flag {name} {flag}"
                is_flag = is_option and parameter.is_flag
                yield f"{subject} takes {'nothing' if is_flag else 'a value'}"
                if parameter.multiple or parameter.nargs < 0:
                    yield f"{subject} repeats"
                if parameter.required:
                    yield f"required {subject}"
                if command.callback and is_option:
                    hints = inspect.get_annotations(inspect.unwrap(command.callback), eval_str=True)
                    for choices in re.findall(r"Literal\[(.*?)]", str(hints.get(parameter.name))):
                        yield from (f"{subject} may be {each}" for each in choices.split(", "))


def settings():
    yield from _settings("", msgspec.inspect.type_info(type(streamd.load_config())))


def _settings(key, kind):
    match kind:
        case msgspec.inspect.Metadata():
            yield from _settings(key, kind.type)
        case msgspec.inspect.StructType():
            for field in kind.fields:
                yield from _settings(f"{key}.{field.encode_name}".lstrip("."), field.type)
        case msgspec.inspect.UnionType():
            for each in kind.types:
                yield from _settings(key, each)
        case msgspec.inspect.LiteralType():
            yield from (f"setting {key} may be {value!r}" for value in kind.values)
        case msgspec.inspect.CollectionType():
            yield from _settings(f"{key}[]", kind.item_type)
        case msgspec.inspect.CustomType():
            yield f"setting {key} takes {kind.cls.__name__}"
        case _:
            yield f"setting {key} takes {type(kind).__name__.removesuffix('Type').lower()}"


def server(folder):
    """The routes with their parameters and fields, and the metrics, of a running daemon."""
    with Daemon(folder, "demo", settings={"alerts.file": folder / "alerts.jsonl"}) as daemon:
        daemon.wait_for_metric("streamd_recomputes_total", 0)
        daemon.wait_for_metric("streamd_events_total", 1)
        metrics, document = daemon.get("/metrics").text, daemon.json("/api/v1/openapi.json")
        for path in ("/", "/-/healthy", "/-/ready", "/metrics", "/api/v1/openapi.json"):
            if daemon.get(path).status_code != 404:
                yield f"route GET {path}"
    for name, kind in re.findall(r"^# TYPE (streamd_\w+) (\w+)", metrics, re.MULTILINE):
        yield f"metric {name} is a {kind}"
    for name, labels in re.findall(r"^(streamd_(?:alert|outbox|build)\w+){(.*)}", metrics, re.M):
        yield from (f"metric {name} has label {label}" for label in re.findall(r"(\w+)=", labels))
    schemas = document["components"]["schemas"]
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"route {method.upper()} {path}"
            yield route
            for parameter in operation.get("parameters", ()):
                subject = f"{route} ?{parameter['name']}"
                yield from _schema(subject, parameter["schema"], schemas)
                if parameter.get("required"):
                    yield f"required {subject}"
            answer = operation["responses"].get("200", {}).get("content", {})
            if "application/json" in answer:
                yield from _schema(f"{route} $", answer["application/json"]["schema"], schemas)


def _schema(subject, schema, schemas):
    """Fields by their path, since the names of the records are no promise."""
    if "$ref" in schema:
        schema = schemas[schema["$ref"].rpartition("/")[2]]
    for each in schema.get("anyOf", ()):
        yield from _schema(subject, each, schemas)
    for name, each in schema.get("properties", {}).items():
        yield from _schema(f"{subject}.{name}", each, schemas)
    for each in (schema.get("items"), schema.get("additionalProperties")):
        if isinstance(each, dict):
            yield from _schema(f"{subject}[]", each, schemas)
    yield from (f"{subject} may be {value!r}" for value in schema.get("enum", ()))
    if "enum" not in schema and schema.get("type") not in (None, "object", "array"):
        yield f"{subject} is {schema['type']}"


def outputs(folder):
    """The fields of a replay's files, of what it sends, and of what the commands print."""
    log, out = folder / "log.csv", folder / "out"
    rows = [(f"n{hop % 5}", f"n{(hop + 1) % 5}", 10) for hop in range(15)]
    rows += [("victim", "thief", 100), ("thief", "mule", 100), ("mule", "n0", 1), ("x", "y", "?")]
    lines = [f"{a},{b},{x},{1_700_000_000 + 60 * at},t{at}" for at, (a, b, x) in enumerate(rows)]
    log.write_text("\n".join(["source,target,amount,time,id", *lines, ""]))
    (folder / "watch.txt").write_text("thief\n")
    with Receiver() as webhook, Receiver() as alertmanager:
        run_streamd(
            *("replay", log, "--out", out, "--send-alerts"),
            *("--watch", folder / "watch.txt", "--labels", folder / "watch.txt"),
            *(f"--set=alerts.webhook={webhook.url}", "--set=alerts.webhook_secret=not-a-secret"),
            f"--set=alerts.alertmanager={alertmanager.url}",
        )
    for name, receiver in (("webhook", webhook), ("alertmanager", alertmanager)):
        for request in receiver.requests:
            yield from _fields(f"sent {name} $", json.loads(request.body))
            yield from (f"sent {name} header {key}" for key in request.headers if "webhook" in key)
    for path in out.iterdir():
        yield f"file {path.name}"
        if path.suffix == ".json":
            yield from _fields(f"file {path.name} $", json.loads(path.read_text()))
        elif path.suffix in (".jsonl", ".csv"):
            yield from _table(f"file {path.name}", path.read_text())
    for line in PRINTING:
        printed = CliRunner().invoke(build_app(), [*line.split(), str(log)], catch_exceptions=False)
        yield from _table(f"printed `{line}`", printed.stdout)


def _table(subject, text):
    if text.startswith("{"):
        for line in text.splitlines():
            yield from _fields(f"{subject} $", json.loads(line))
    else:
        for place, name in enumerate(next(csv.reader(text.splitlines()), ())):
            yield f"{subject} column {place} is {name}"


def _fields(subject, value):
    if isinstance(value, dict):
        for name, each in value.items():
            yield from _fields(f"{subject}.{name}", each)
    elif isinstance(value, list):
        for each in value:
            yield from _fields(f"{subject}[]", each)
    else:
        yield subject


def describe(folder):
    return {*library(), *commands(), *settings(), *server(folder / "demo"), *outputs(folder)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("\n".join(sorted(describe(Path(scratch)))))
