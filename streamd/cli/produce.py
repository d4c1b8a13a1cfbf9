"""`streamd produce`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from connectors.errors import InputError
from connectors.wording import counted
from streamd.cli.options import CHAIN, CONFIG, INPUT, Shared, taking
from streamd.cli.reading import note, refuse_replays

if TYPE_CHECKING:
    from connectors.brokers.topics import Destination
    from connectors.sources.table import ChosenSource
    from streamd.config import Config


@taking("brokers", *CHAIN, *INPUT, *CONFIG)
def produce(
    shared: Shared,
    files: Annotated[
        list[str] | None,
        Argument(metavar="[FILE]...", help="Files or folders; - is standard input."),
    ] = None,
    topic: Annotated[str | None, Option(help="The topic; it is created if need be.")] = None,
    partitions: Annotated[
        int | None, Option(min=1, max=10_000, help="Partitions of a new topic; 1 by default.")
    ] = None,
) -> None:
    """Send a log or a chain to a Kafka topic, in order, one message for each record."""
    from connectors.brokers.interface import AccessError, BrokerError
    from connectors.brokers.security import check_access
    from connectors.brokers.topics import Destination
    from connectors.sources.table import choose_source

    config = shared.config({"kafka.topics": topic})
    shared.check_chain(config)
    source = None if files else choose_source(config.source_tables(), to_copy=True)
    if not (files or source) or (files and (shared["node"] or shared["esplora"] or shared["evm"])):
        raise InputError(
            "name what to send: either FILE..., --node URL, --esplora URL or --evm URL"
        )
    if source and (shared["since"] or shared["until"]):
        raise InputError("--since and --until are for files; start a chain with --from-height H")
    refuse_replays(files or ())
    check_access(config.kafka)
    if len(config.kafka.topics) != 1:
        raise InputError("produce writes to one topic; give --topic NAME")
    to, sent = Destination(config.kafka, config.kafka.topics[0], partitions, note), 0
    try:
        for so_far in _follow(source, config, to) if source else _load(files or [], config, to):
            sent = so_far
    except BrokerError as error:
        after = f" after {counted(sent, 'message')}" if sent else ""
        problem = f"cannot write to {to.name} at {','.join(config.kafka.brokers)}{after}: {error}"
        raise (InputError if isinstance(error, AccessError) else OSError)(problem) from error
    print(f"sent {counted(sent, 'message')} to {to.name}")


def _load(files: list[str], config: Config, to: Destination) -> Iterator[int]:
    from rich.console import Console

    from connectors.brokers.topics import load
    from connectors.sources.files.source import messages_of

    # A file that cannot be read fails here, before a topic is created for it.
    log = messages_of(files, config.input, note)
    first = next(log, None)
    if first is None:
        raise InputError("the input holds no record to send")
    topic = to.ensure()
    with Console(stderr=True).status("sending") as status:
        for sent in load(to.settings, to.name, topic, chain([first], log)):
            status.update(f"sent {sent:,}")
            yield sent


def _follow(source: ChosenSource, config: Config, to: Destination) -> Iterator[int]:
    """Until SIGINT or SIGTERM, which let the block under way finish."""
    from streamd.compute.signals import Signals

    signals = Signals()
    signals.catch_stop()
    note(f"following {source.settings.description}")
    with closing(source.copy(config.input, to, note)) as copying:
        for sent in copying:
            yield sent
            if signals.stop:
                return
