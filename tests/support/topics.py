"""Edge events as Kafka messages, and a Kafka source that tests can wait on."""

import json

from connectors.brokers.settings import KafkaSettings
from connectors.formats.settings import InputSettings
from connectors.sources.kafka.source import KafkaSource
from tests.support.broker import wait_until

START = 1_700_000_000


def events(numbers):
    """Event `n` is a payment of `n + 1` at second `n`, so that its weight tells which it is."""
    return [
        json.dumps(
            {"source": f"a{n}", "target": f"b{n}", "weight": n + 1, "time": START + n}
        ).encode()
        for n in numbers
    ]


class Following:
    """A `KafkaSource`, with the numbers of the events, the rejects and the notes that it gave."""

    def __init__(self, cluster, *topics, position=None, reading=None, **settings):
        self.numbers, self.rejects, self.notes = [], [], []
        self.source = KafkaSource(
            KafkaSettings(brokers=tuple(cluster.address.split(",")), topics=topics, **settings),
            reading or InputSettings(),
            position=position,
            notify=self.notes.append,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.source.close()

    def until(self, condition, what):
        def polled():
            batch = self.source.poll(0.02)
            self.numbers += [int(weight) - 1 for weight in batch.weight]
            self.rejects += batch.rejects
            self.source.dead_letter(batch.rejects)
            return condition()

        wait_until(polled, what)

    def read(self, count):
        """All numbers so far, once there are `count` and nothing is left."""
        self.until(
            lambda: len(self.numbers) >= count and self.source.connected and not self.source.lag(),
            f"{count} events",
        )
        return self.numbers

    def noted(self, text):
        self.until(lambda: any(text in note for note in self.notes), f'the note "{text}"')
