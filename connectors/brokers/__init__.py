"""Two Kafka client libraries behind one small interface, for the source and the sinks."""

from importlib import import_module
from importlib.util import find_spec

from connectors.brokers.interface import Admin, Consumer, Group, Producer
from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError


def open_consumer(settings: KafkaSettings) -> Consumer:
    """A consumer of the configured client, with nothing assigned."""
    return import_module(client_module(settings)).Consumer(settings)


def open_group(settings: KafkaSettings) -> Group:
    """A client that commits offsets to `settings.group`."""
    return import_module(client_module(settings)).Group(settings)


def open_admin(settings: KafkaSettings) -> Admin:
    """A client that makes topics."""
    return import_module(client_module(settings)).Admin(settings)


def open_producer(settings: KafkaSettings, timeout_seconds: float) -> Producer:
    """A producer that gives up on a message after `timeout_seconds`."""
    return import_module(client_module(settings)).Producer(settings, timeout_seconds)


def client_module(settings: KafkaSettings) -> str:
    """The module that wraps the configured client. Raises `InputError` if it is not installed."""
    installed = find_spec("confluent_kafka") is not None
    if settings.client == "confluent" and not installed:
        raise InputError(
            'kafka.client is "confluent", which is not installed; pip install "streamd[confluent]"'
        )
    use_confluent = installed and settings.client != "kafka-python"
    return f"{__name__}.{'confluent' if use_confluent else 'kafka_python'}"
