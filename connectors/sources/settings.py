"""How to reach Kafka."""

from connectors.section import Section


class KafkaSettings(Section, frozen=True):
    """The `[kafka]` table."""
