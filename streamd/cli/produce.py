"""`streamd produce`."""

from itertools import chain
from typing import Annotated

from typer import Option

from connectors.errors import InputError
from connectors.wording import counted
from streamd.cli import options
from streamd.cli.reading import input_flags, note, refuse_replays


def produce(
    files: options.Files,
    brokers: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Kafka brokers, separated by commas.")
    ] = None,
    topic: Annotated[str | None, Option(help="The topic; it is created if need be.")] = None,
    partitions: Annotated[
        int | None, Option(min=1, max=10_000, help="Partitions of a new topic; 1 by default.")
    ] = None,
    format: options.Format = None,
    columns: options.Columns = None,
    date_order: options.DateOrder = None,
    strict: options.Strict = False,
    since: options.Since = None,
    until: options.Until = None,
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
) -> None:
    """Send a log to a Kafka topic, in time order, one message for each record."""
    from msgspec.structs import asdict
    from rich.console import Console

    from connectors.brokers.interface import AccessError, BrokerError
    from connectors.brokers.loading import load
    from connectors.brokers.security import check_access
    from connectors.brokers.topics import ensure_topic
    from connectors.formats.messages import messages_of
    from connectors.sources.table import choose_source

    flags: dict[str, object] = {"kafka.brokers": brokers, "kafka.topics": topic}
    flags |= input_flags(format, columns, date_order, strict, since, until)
    config = options.configure(config_file, settings, flags)
    refuse_replays(files or ())
    check_access(config.kafka)
    if len(config.kafka.topics) != 1:
        raise InputError("produce writes to one topic; give --topic NAME")
    (name,) = config.kafka.topics
    # A file that cannot be read fails here, before a topic is created for it.
    source = None if files else choose_source(asdict(config), to_copy=True)
    log = source.messages(config.input, note) if source else messages_of(files, config.input, note)
    first = next(log, None)
    if first is None:
        raise InputError("the input holds no record to send")
    sent = 0
    try:
        found = ensure_topic(config.kafka, name, partitions or 1, keep_everything=True)
        if found.created:
            note(f"created the topic {name} with {counted(found.partitions, 'partition')}")
        elif partitions not in (None, found.partitions):
            note(f"the topic {name} exists, and keeps its {counted(found.partitions, 'partition')}")
        with Console(stderr=True).status("sending") as status:
            for sent in load(config.kafka, name, found, chain([first], log)):
                status.update(f"sent {sent:,}")
    except BrokerError as error:
        so_far = f" after {counted(sent, 'message')}" if sent else ""
        problem = f"cannot write to {name} at {','.join(config.kafka.brokers)}{so_far}: {error}"
        raise (InputError if isinstance(error, AccessError) else OSError)(problem) from error
    print(f"sent {counted(sent, 'message')} to {name}")
