"""The faster, optional client: confluent-kafka, on librdkafka."""

from connectors.brokers.confluent.reading import Consumer, Group
from connectors.brokers.confluent.writing import Admin, Producer

__all__ = ["Admin", "Consumer", "Group", "Producer"]
