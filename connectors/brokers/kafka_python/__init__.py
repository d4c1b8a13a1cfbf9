"""The client that is always installed: kafka-python."""

from connectors.brokers.kafka_python.reading import Consumer, Group
from connectors.brokers.kafka_python.writing import Admin, Producer

__all__ = ["Admin", "Consumer", "Group", "Producer"]
