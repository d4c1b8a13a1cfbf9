"""Files as the Kafka messages that `produce` sends."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

from connectors.formats.messages import encoded
from connectors.formats.settings import InputSettings
from connectors.sources.files.source import FileSource


def messages_of(
    paths: Sequence[str], settings: InputSettings, notify: Callable[[str], None]
) -> Iterator[tuple[bytes, float]]:
    """A log in time order, as edge events and Esplora transactions with their inputs resolved."""
    first, refused = None, 0
    with closing(FileSource(paths, settings, notify=notify)) as source:
        for batch in source:
            first, refused = first or next(iter(batch.rejects), None), refused + len(batch.rejects)
            yield from zip(encoded(batch), batch.time.tolist(), strict=True)
    if first:
        notify(f"{refused:,} rejected and not sent; the first is {first.position}: {first.reason}")
