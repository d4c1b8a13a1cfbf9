"""`streamd run`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

from connectors.errors import InputError
from streamd.cli.options import ANALYSIS, CHAIN, CONFIG, Shared, taking

if TYPE_CHECKING:
    from streamd.compute.signals import Signals
    from streamd.config import Config


@taking("brokers", *CHAIN, "listen", "window", *ANALYSIS, "scheduler", *CONFIG)
def run(
    shared: Shared,
    topic: Annotated[
        list[str] | None, Option(metavar="NAME", help="A topic to read; may be repeated.")
    ] = None,
    state: Annotated[
        str | None, Option(metavar="DIR", help="Where to keep state; streamd-state.")
    ] = None,
) -> None:
    """Follow Kafka, a node or an explorer: serve the dashboard and metrics, and send alerts."""
    flags = {"kafka.topics": ",".join(topic) if topic else None, "state.directory": state}
    read_config = partial(shared.config, flags)
    config = read_config()
    shared.check_chain(config)

    from streamd.daemon.process import run_process

    run_process(config.daemon.log_format, partial(_follow, config, read_config))


def _follow(config: Config, read_config: Callable[[], Config], signals: Signals) -> None:
    from msgspec.structs import replace

    from connectors import logs
    from connectors.sinks import build_sinks
    from connectors.sources.table import SOURCES, choose_source
    from streamd.daemon.daemon import DaemonParts
    from streamd.daemon.service import Service

    source, kafka = choose_source(config.source_tables()), config.kafka
    if source is None:
        usages = " or ".join(kind.usage for kind in SOURCES.values())
        raise InputError(
            f"name the stream with {usages}, or with kafka.brokers and "
            "kafka.topics in a config; `streamd demo` needs neither"
        )
    to_stdout = replace(config.alerts, file="-")
    parts = DaemonParts(
        mode="live",
        description=source.settings.description,
        open_source=lambda position: source.open(config.input, position, logs.warning),
        read_config=read_config,
        sinks=build_sinks(config.alerts, kafka) or build_sinks(to_stdout, kafka),
    )
    Service(config, parts, signals).run()
